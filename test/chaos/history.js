import assert from 'node:assert/strict'

/** What a write makes of the content before it. Undefined content is an absent object. */
function resultOf({ kind, bytes, offset }, before) {
  if (kind === 'put') return bytes
  if (kind === 'remove') return undefined
  const after = Buffer.alloc(Math.max(before.length, offset + bytes.length))
  after.set(before)
  after.set(bytes, offset)
  return after
}

function mayMake({ kind, ifVersion }, version, before) {
  const current = before ? version - 1 : 0
  return (kind === 'put' || before !== undefined) && (ifVersion ?? current) === current
}

const MAX_GUESSES = 100_000

const same = (a, b) => (a && b ? a.equals(b) : a === b)

/**
 * Checks that one object's operations are linearizable. Versions give the only possible order, so no
 * search is needed. `contents[v]` is what the store finally holds as version v; `contents[0]` is absent.
 * An operation has `start` and `end`, and `version` if it succeeded or `error` if it did not.
 */
export function checkHistory(operations, contents) {
  const writes = operations.filter(({ kind }) => kind !== 'get')
  const unknown = new Set(
    writes.filter(({ error }) => error === 'OutcomeUnknownError').sort((a, b) => a.start - b.start),
  )
  const authors = [{ start: -Infinity }]
  for (let version = 1; version < contents.length; version++) {
    const before = contents[version - 1]
    const explains = (write) =>
      mayMake(write, version, before) && same(resultOf(write, before), contents[version])
    const acknowledged = writes.filter((write) => write.version === version)
    assert.ok(acknowledged.length <= 1, `version ${version} was acknowledged twice`)
    const author = acknowledged[0] ?? [...unknown].find(explains)
    assert.ok(author && explains(author), `no write explains version ${version}`)
    unknown.delete(author)
    authors.push(author)
  }

  const versioned = operations.filter(({ version }) => version !== undefined)
  for (const operation of operations) {
    const { kind, start, end, version, error, unsettled, content, ifVersion } = operation
    // An unsettled read need not see what other reads saw, but must see every acknowledged write.
    const earlier = versioned.filter((other) => other.end < start && !(unsettled && other.kind === 'get'))
    const least = Math.max(0, ...earlier.map((other) => other.version))
    const most = authors.findLastIndex((_, last) =>
      authors.slice(0, last + 1).every((author) => author.start < end),
    )
    const possible = contents.map((bytes, at) => ({ bytes, at })).slice(least, most + 1)
    if (version !== undefined) {
      assert.ok(
        version >= least + (kind === 'get' ? 0 : 1),
        `a ${kind} at version ${version} went back in time`,
      )
      assert.ok(version <= most, `a ${kind} saw version ${version}, which was lost or not yet written`)
      if (kind === 'get') assert.ok(same(content, contents[version]), `wrong bytes for version ${version}`)
    } else if (error === 'NotFoundError' && !unsettled) {
      assert.ok(
        possible.some(({ bytes }) => !bytes),
        `a ${kind} missed an object that was there`,
      )
    } else if (error === 'VersionConflictError') {
      assert.ok(
        possible.some(({ bytes, at }) => (bytes ? at : 0) !== ifVersion),
        'a conflict that was none',
      )
    }
  }
}

/**
 * The same where the store keeps only some of the versions below `end`. The others follow from the writes, except that
 * a version which nobody acknowledged may be that of any write with an unknown outcome. It searches for a choice that fits.
 */
export function checkHistoryWithGaps(operations, kept, end) {
  const reads = operations.filter(({ kind, version }) => kind === 'get' && version !== undefined)
  const seen = new Map([...reads.map(({ version, content }) => [version, content]), ...kept])
  const writes = operations.filter(({ kind }) => kind !== 'get')
  let guesses = 0
  let failure = new Error('no writes explain the versions that were read')

  const fits = (contents, unknown) => {
    assert.ok(++guesses < MAX_GUESSES, `no fitting history was found: ${failure.message}`)
    const version = contents.length
    if (version === end) {
      try {
        checkHistory(operations, contents)
        return true
      } catch (error) {
        failure = error
        return false
      }
    }
    const before = contents.at(-1)
    const acknowledged = writes.filter((write) => write.version === version)
    const firstSeen = Math.min(
      ...operations.filter((each) => each.version >= version).map((each) => each.end),
    )
    const authors = acknowledged.length > 0 ? acknowledged : unknown.filter(({ start }) => start < firstSeen)
    return authors.some((author) => {
      if (!mayMake(author, version, before)) return false
      const after = resultOf(author, before)
      if (seen.has(version) && !same(seen.get(version), after)) return false
      return fits(
        [...contents, after],
        unknown.filter((write) => write !== author),
      )
    })
  }
  // The latest is the likeliest.
  const unknown = writes
    .filter(({ error }) => error === 'OutcomeUnknownError')
    .sort((a, b) => b.start - a.start)
  if (!fits([undefined], unknown)) throw failure
}
