import assert from 'node:assert/strict'
import { randomBytes, randomInt } from 'node:crypto'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { remoteParts } from '../../dist/node/control/client.js'
import { findDaemon } from '../../dist/node/control/endpoint.js'
import { connectToDaemon } from '../../dist/node/control/handshake.js'
import { homeAt } from '../../dist/node/home/layout.js'
import { LocalMesh } from '../../dist/node/mesh/local-mesh.js'
import { checkHistory } from './history.js'

const WORKERS = 4
const OBJECTS_PER_ROUND = 3
const KILLS_PER_ROUND = 20
const EXPECTED_ERRORS = /^(TooFewPeers|OutcomeUnknown|NotFound|VersionConflict|Node\w+|NotRunning)Error$/

const pick = (items) => items[randomInt(items.length)]
const someBytes = () => randomBytes(pick([1, 300, 5000, 70_000, 300_000, 700_000]))
const read = async (download) => Buffer.from(await download.bytes())

/** Kills and suspends a mesh's processes under load, and checks every round's history. Returns the counts. */
export async function chaos({ kills, code }, onRound = () => {}) {
  const root = await mkdtemp(join(tmpdir(), 'rwmesh-chaos-'))
  const mesh = await LocalMesh.openOrCreate(root, code)
  const counts = { kills: 0, suspensions: 0, versions: 0, outcomes: {} }
  const start = async (names) => {
    for (const session of (await mesh.start(names, { keep: true })).values()) await session.close()
  }
  /** A member that was killed comes back with another socket, so each use connects afresh. */
  const withStore = async (name, use) => {
    const endpoint = await findDaemon(homeAt(join(root, name)))
    if (!endpoint) throw Object.assign(new Error('not running'), { name: 'NotRunningError' })
    const channel = await connectToDaemon(endpoint)
    return use(remoteParts(channel).store).finally(() => channel.close())
  }

  async function strike() {
    await sleep(randomInt(600))
    if (randomInt(6) === 0) {
      const { pid } = pick(await mesh.status())
      process.kill(pid, 'SIGSTOP')
      // Now and then long enough for the others to give the member up.
      await sleep(randomInt(4) === 0 ? 6000 : randomInt(1000)).finally(() => process.kill(pid, 'SIGCONT'))
      counts.suspensions++
      return
    }
    const victims = [...new Set(Array.from({ length: pick([1, 1, 2, 2, 3, 6]) }, () => pick(mesh.names)))]
    await mesh.kill(victims)
    counts.kills += victims.length
    await start(victims)
  }

  try {
    await start(mesh.names)
    for (let round = 0; counts.kills < kills; round++) {
      const logs = new Map(Array.from({ length: OBJECTS_PER_ROUND }, (_, index) => [`${round}/${index}`, []]))
      let isStriking = true
      const load = Promise.all(
        Array.from({ length: WORKERS }, async () => {
          while (isStriking) await operate((use) => withStore(pick(mesh.names), use), ...pick([...logs]))
        }),
      )
      try {
        const goal = Math.min(kills, counts.kills + KILLS_PER_ROUND)
        while (counts.kills < goal) await strike()
      } finally {
        isStriking = false
        await load
      }
      for (const [name, log] of logs) {
        for (const { kind, error, message } of log) {
          if (error) assert.match(error, EXPECTED_ERRORS, `${kind} ${name}: ${error}: ${message}`)
          counts.outcomes[error ?? `${kind} done`] = (counts.outcomes[error ?? `${kind} done`] ?? 0) + 1
        }
        const contents = await withStore(mesh.names.at(-1), (store) => finalContents(store, name))
        checkHistory(log, contents)
        counts.versions += contents.length - 1
      }
      onRound(counts)
    }
    // Every symbol on every peer fits the others, so every r-set reads the same.
    const { healthy, peers } = await withStore(mesh.names.at(-1), (store) => store.scrub())
    assert.ok(healthy && peers.every(({ reachable }) => reachable), JSON.stringify(peers))
    return counts
  } finally {
    await mesh.stop(mesh.names)
    await rm(root, { recursive: true })
  }
}

async function operate(withStore, name, log) {
  const kind = pick(['put', 'put', 'put', 'patch', 'patch', 'patch', 'get', 'get', 'get', 'remove'])
  const lastSeen = log.findLast(({ version }) => version !== undefined)?.version ?? 0
  const operation = {
    kind,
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
  const outcome = await withStore(run[kind]).then(
    ({ version, content, unsettled }) => ({ version, content, unsettled }),
    ({ name: error, message }) => ({ error, message, unsettled: /to settle/.test(message) }),
  )
  log.push({ ...operation, ...outcome, end: performance.now() })
  await sleep(outcome.error ? 50 : 10)
}

/** One more write first, which leaves no step open for a write whose outcome was unknown. */
async function finalContents(store, name) {
  const { version: closing } = await store.put(name, 'closed')
  const contents = Array(closing).fill(undefined)
  const history = await store.history(name)
  assert.equal(history.length, closing, `versions of ${name} are missing`)
  for (const { version, kind } of history.slice(1)) {
    if (kind === 'content') contents[version] = await read(await store.get(name, { version }))
  }
  return contents
}
