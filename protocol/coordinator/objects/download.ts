import { concat } from 'uint8arrays/concat'
import type { Download, GetOptions } from '../../api.ts'
import { DamagedError, NotFoundError } from '../../errors.ts'
import { quoted } from '../../names.ts'
import { exists } from '../../records.ts'
import type { ObjectRecord } from '../../schema/index.ts'
import { BodyCipher } from '../../sealing/body-cipher.ts'
import { extended } from '../../support/extended.ts'
import { orAborted, pipelined } from '../../support/waiting.ts'
import { Transfer } from '../../traffic/transfer.ts'
import { BodyReader } from '../body/body-reader.ts'
import { Faults } from '../body/faults.ts'
import { entryAt, type Unit } from '../body/layout.ts'
import type { ReadRepair } from '../body/read-repair.ts'
import { SnapshotGone } from '../body/symbol-fetch.ts'
import { TransferWindow } from '../body/transfer-window.ts'
import { checkCounts } from '../checks.ts'
import { acrossTerms, type Context, findShape, wasOvertaken } from '../context.ts'
import { findVersion } from './history.ts'
import { describe, type Found, find, findExisting } from './lookup.ts'
import { takeRecent } from './recent-records.ts'

/** The part of an object that a download gives, and what the download notes on the way. */
interface RangeRead extends GetOptions {
  start: number
  end: number
  /** Filled anew by each pass over the range. */
  damagedPeers: string[]
  readRepair: ReadRepair | undefined
}

export async function download(
  context: Context,
  readRepair: ReadRepair,
  name: string,
  options: GetOptions,
): Promise<Download> {
  const { offset, length, version, signal } = options
  checkCounts({ offset, length, version })
  if (version === undefined)
    return downloadOf(context, await findExisting(context, name, options), options, readRepair)
  const keyring = await context.keys.keyring('read', signal)
  const recent = options.strict ? undefined : takeRecent(keyring, keyring.objectId(name), version)
  if (recent) return downloadOf(context, { keyring, record: recent, answered: [] }, options, readRepair)
  const found = await find(context, name, options)
  const record = await findVersion(context, found.record, version, signal)
  if (!record || !exists(record)) {
    const why = record
      ? 'is a deletion'
      : version >= 1 && version < found.record.version
        ? 'is no longer kept'
        : 'does not exist'
    throw new NotFoundError(`version ${version} of ${quoted(name)} ${why}`)
  }
  return downloadOf(context, { ...found, record, unsettled: undefined }, options, readRepair)
}

/** Without `readRepair`, the download reads around bad symbols and repairs none. */
export function downloadOf(
  context: Context,
  found: Found,
  options: GetOptions,
  readRepair?: ReadRepair,
): Download {
  const { offset = 0, length = Infinity, signal, onProgress, reuse } = options
  const info = describe(found.keyring, found)
  const [start, end] = [Math.min(offset, info.size), Math.min(offset + length, info.size)]
  const damagedPeers: string[] = []
  const range = { start, end, damagedPeers, readRepair, signal, onProgress, reuse }
  const stream = () => chunksIn(context, found, range)
  async function bytes(): Promise<Uint8Array> {
    const chunks: Uint8Array[] = []
    for await (const chunk of stream()) chunks.push(chunk)
    return concat(chunks)
  }
  return extended(info, { damagedPeers, bytes, [Symbol.asyncIterator]: stream })
}

async function* chunksIn(context: Context, found: Found, range: RangeRead): AsyncGenerator<Uint8Array> {
  const { start, end, damagedPeers, readRepair, signal, onProgress, reuse } = range
  const { keyring, record } = found
  const { name, size } = keyring.open(record)
  const totalBytes = end - start
  damagedPeers.length = 0
  const small = reuse || totalBytes === 0 ? undefined : await readSmallObject(context, found, signal)
  if (small?.plaintext) {
    yield small.plaintext.subarray(start, end)
    onProgress?.({ doneBytes: totalBytes, totalBytes })
    return
  }

  // If the small read failed its check, ask the same peers again, so that the bad symbol is found.
  const answered = small?.answered ?? found.answered
  const met: Faults[] = []
  const progress = context.activity.download.track(totalBytes, onProgress)
  let [doneBytes, skippedBytes] = [0, 0]
  try {
    for await (const { chunk, isReused } of readRange(context, { ...found, answered }, range, met)) {
      yield chunk
      doneBytes += chunk.length
      if (isReused) skippedBytes += chunk.length
      progress.report({ doneBytes, totalBytes, ...(skippedBytes > 0 && { skippedBytes }) })
    }
  } catch (error) {
    if (error instanceof SnapshotGone)
      throw new NotFoundError(`version ${record.version} of ${quoted(name)} is no longer kept`)
    if (error instanceof DamagedError) throw new DamagedError(`${quoted(name)} is damaged: ${error.message}`)
    throw error
  } finally {
    progress.end()
    damagedPeers.splice(0, Infinity, ...new Set(met.flatMap(({ names }) => names)))
  }
  const repaired = damagedPeers.length > 0 && readRepair?.repairSoon(record.objectId)
  // The repair reads the whole object, so only a download of the whole object waits for it.
  if (totalBytes === size) await repaired
}

/** The quick way to read an object of one stripe. If it gives no plaintext, the caller falls back to a normal read. */
async function readSmallObject(context: Context, { keyring, record, answered }: Found, signal?: AbortSignal) {
  const { layout, smallReads, codedIn } = context
  const { size, roots } = keyring.open(record)
  if (size > layout.stripeBytes || record.codedIn !== codedIn) return undefined
  const [stripe, { bodyId }] = [layout.stripe(0), record]
  const length = layout.width(stripe, size)
  if (!smallReads.suits(length, answered)) return undefined
  const small = await orAborted(smallReads.at({ bodyId, length }, answered), signal).catch((error) => {
    // A normal read would only wait for the same absent peers again, unless the term has changed or some peer holds no
    // bytes and need not be asked.
    const mayYetSucceed = wasOvertaken(context, error) || record.holdings.some(({ length }) => length === 0)
    if (!mayYetSucceed) throw error
    signal?.throwIfAborted()
  })
  if (!small?.ciphertext) return undefined
  const plaintext = new BodyCipher(keyring, bodyId).open(stripe, entryAt(roots, 0), small.ciphertext, size)
  return { plaintext, answered: small.answered }
}

/** Goes on across a change of term, a refresh or a switch. It adds the bad symbols that it meets to `met`. */
async function* readRange(begun: Context, found: Found, range: RangeRead, met: Faults[]) {
  const { start, end, readRepair, signal, reuse } = range
  let { keyring, record: snapshot } = found
  let context = begun
  for (let position = start; position < end; ) {
    const transfer = new Transfer(end - start)
    try {
      const shaped = findShape(context, snapshot)
      if (!shaped) throw new SnapshotGone()
      const { layout } = shaped
      const prefer = shaped === begun ? found.answered : []
      const faults = new Faults(shaped, readRepair !== undefined)
      met.push(faults)
      const reader = new BodyReader(shaped, keyring, snapshot, { faults, transfer, prefer, signal })
      const firstStripe = Math.floor(position / layout.stripeBytes)
      const batches = layout.batches(firstStripe, layout.stripeCount(end), reader.batchWidth)
      const roundTripMs = shaped.peers.roundTripMs(shaped.code.r)
      const window = new TransferWindow(layout, shaped.clock, roundTripMs, layout.readAhead(roundTripMs))
      const fetch = (units: Unit[]) => reader.stripes(units, reuse)
      for await (const stripes of pipelined(batches, () => window.width, fetch)) {
        window.noteArrival()
        for (const plaintext of stripes) {
          signal?.throwIfAborted()
          const skip = position % layout.stripeBytes
          const chunk = plaintext.subarray(skip, skip + end - position)
          position += chunk.length
          yield { chunk, isReused: reader.reused.has(plaintext) }
        }
      }
    } catch (error) {
      const isGone = error instanceof SnapshotGone
      if (!isGone && !wasOvertaken(context, error)) throw error
      await acrossTerms(context.latest, async (latest) => {
        context = latest
        keyring = await latest.keys.keyring('read', signal)
        if (isGone) snapshot = await sameContent(latest, snapshot, signal)
      })
    } finally {
      // If the caller stops early, this cancels the requests that were queued to read ahead.
      transfer.isOver = true
    }
  }
}

/** A refresh or a switch replaces the symbols and keeps the content, so a read can go on with the new ones. */
async function sameContent(context: Context, snapshot: ObjectRecord, signal?: AbortSignal) {
  const { record: current } = await context.consensus.read(snapshot.objectId, signal)
  const record = await findVersion(context, current, snapshot.version, signal)
  if (!record || record.revision <= snapshot.revision) throw new SnapshotGone()
  return record
}
