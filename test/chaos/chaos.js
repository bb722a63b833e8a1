import assert from 'node:assert/strict'
import { randomBytes, randomInt } from 'node:crypto'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { LocalMesh } from '../../dist/node/mesh/local-mesh.js'
import { checkHistory, checkHistoryWithGaps } from './history.js'
import { Members } from './members.js'
import { pick, UPHEAVALS } from './upheavals.js'

const WORKERS = 4
const OBJECTS_PER_ROUND = 3
const KILLS_PER_ROUND = 20
/** Of a round, before its upheaval begins. */
const FIRST_KILLS = 4
const EXPECTED_ERRORS = /^(TooFewPeers|OutcomeUnknown|NotFound|VersionConflict|Node\w+|NotRunning)Error$/
/** A member that is being removed goes on taking requests until the round ends. */
const LEAVERS_ERROR = 'NotAllowedError'

const someBytes = () => randomBytes(pick([1, 300, 5000, 70_000, 300_000, 700_000]))
const read = async (download) => Buffer.from(await download.bytes())

/**
 * Kills and suspends a mesh's processes under load, and checks every round's history. Each round also has the next of
 * `upheavals`, which are names in UPHEAVALS. Returns the counts.
 */
export async function chaos({ kills, code, upheavals = [] }, onRound = () => {}) {
  const root = await mkdtemp(join(tmpdir(), 'rwmesh-chaos-'))
  const members = new Members(await LocalMesh.openOrCreate(root, code))
  const counts = { kills: 0, suspensions: 0, versions: 0, upheavals: {}, outcomes: {} }
  const observe = (use) => members.withStore(members.observer, use)

  async function strike() {
    await sleep(randomInt(600))
    if (randomInt(6) === 0) {
      const pid = await members.pidOf(pick(members.names))
      process.kill(pid, 'SIGSTOP')
      // Now and then long enough for the others to give the member up.
      await sleep(randomInt(4) === 0 ? 6000 : randomInt(1000)).finally(() => process.kill(pid, 'SIGCONT'))
      counts.suspensions++
      return
    }
    const victims = [...new Set(Array.from({ length: pick([1, 1, 2, 2, 3, 6]) }, () => pick(members.names)))]
    await members.kill(victims)
    counts.kills += victims.length
    await members.start(victims)
  }

  /** Gives the members that have left. */
  async function strikeRound(upheaval) {
    const [first, goal] = [FIRST_KILLS, KILLS_PER_ROUND].map((more) => Math.min(kills, counts.kills + more))
    while (counts.kills < first) await strike()
    await upheaval?.begin?.()
    const finishing = Promise.allSettled([upheaval?.finish()])
    while (counts.kills < goal) await strike()
    const [{ status, value, reason }] = await finishing
    if (status === 'rejected') throw reason
    return value ?? []
  }

  try {
    await members.start(members.names)
    for (let round = 0; counts.kills < kills; round++) {
      const logs = new Map(Array.from({ length: OBJECTS_PER_ROUND }, (_, index) => [`${round}/${index}`, []]))
      const upheaval = upheavals[round % upheavals.length]
      let [isStriking, leavers] = [true, []]
      const load = Promise.all(
        Array.from({ length: WORKERS }, async () => {
          while (isStriking) await operate(members, pick(members.names), ...pick([...logs]))
        }),
      )
      try {
        leavers = await strikeRound(await UPHEAVALS[upheaval]?.(members, `newcomer${round}`))
      } finally {
        isStriking = false
        await load
      }
      await members.stopForGood(leavers)
      for (const [name, log] of logs) {
        for (const { kind, member, error, message } of log) {
          const isExpected =
            EXPECTED_ERRORS.test(error) || (error === LEAVERS_ERROR && leavers.includes(member))
          if (error) assert.ok(isExpected, `${kind} ${name} on ${member}: ${error}: ${message}`)
          count(counts.outcomes, error ?? `${kind} done`)
        }
        const { closing, kept } = await observe((store) => finalContents(store, name))
        // Only a reshape ends the history.
        if (upheaval === 'reshape') checkHistoryWithGaps(log, kept, closing)
        else {
          assert.equal(kept.size, closing - 1, `versions of ${name} are missing`)
          checkHistory(
            log,
            Array.from({ length: closing }, (_, version) => kept.get(version)),
          )
        }
        counts.versions += closing - 1
      }
      if (upheaval) count(counts.upheavals, upheaval)
      onRound(counts)
    }
    // Every symbol on every peer fits the others, so every r-set reads the same.
    const { healthy, peers } = await observe((store) => store.scrub())
    assert.ok(healthy && peers.every(({ reachable }) => reachable), JSON.stringify(peers))
    return counts
  } finally {
    await members.stopForGood(members.names)
    await rm(root, { recursive: true })
  }
}

function count(counts, key) {
  counts[key] = (counts[key] ?? 0) + 1
}

async function operate(members, member, name, log) {
  const kind = pick(['put', 'put', 'put', 'patch', 'patch', 'patch', 'get', 'get', 'get', 'remove'])
  const lastSeen = log.findLast(({ version }) => version !== undefined)?.version ?? 0
  const operation = {
    kind,
    member,
    bytes: someBytes(),
    offset: randomInt(200_000),
    ifVersion: pick([undefined, undefined, lastSeen]),
  }
  const { bytes, offset, ifVersion } = operation
  const run = {
    put: (store) => store.put(name, bytes, { ifVersion }),
    patch: (store) => store.patch(name, bytes, { offset, ifVersion }),
    remove: (store) => store.remove(name, { ifVersion }),
    get: (store) =>
      store.get(name).then(async (download) => ({ ...download, content: await read(download) })),
  }
  operation.start = performance.now()
  const outcome = await members.withStore(member, run[kind]).then(
    ({ version, content, unsettled }) => ({ version, content, unsettled }),
    ({ name: error, message }) => ({ error, message, unsettled: /to settle/.test(message) }),
  )
  log.push({ ...operation, ...outcome, end: performance.now() })
  await sleep(outcome.error ? 50 : 10)
}

/** One more write first, which leaves no step open for a write whose outcome was unknown. */
async function finalContents(store, name) {
  const { version: closing } = await store.put(name, 'closed')
  /** By version. A deletion's content is undefined. */
  const kept = new Map()
  for (const { version, kind } of (await store.history(name)).slice(1))
    kept.set(version, kind === 'content' ? await read(await store.get(name, { version })) : undefined)
  return { closing, kept }
}
