import assert from 'node:assert/strict'
import { subsets } from '../../dist/codec/positions.js'
import { exists } from '../../dist/protocol/records.js'
import { openTables } from '../../dist/protocol/tables/tables.js'

const DAY_MS = 86_400_000
/** Longer than any sleep, late message or lease. */
const QUIET_MS = 200_000
const WORK_LISTS = [
  'staged/',
  'checkpoint/',
  'delta/',
  'extent/',
  'journal/',
  'folding/',
  'garbage/',
  'adrift/',
  'history/',
  'expiring-',
]

/** After the faults have stopped: all must heal, and nothing be missing or left over. */
export async function checkAftermath(world, plan, workload, operator) {
  const { scheduler } = world
  const client = world.machines[plan.code.n]
  const succeed = async (kind, name, options) => {
    const error = await workload.run(client, kind, name, options)
    const isAnswer =
      error?.name === 'VersionConflictError' || error?.message.startsWith('no object is called')
    if (error && !isAnswer && !plan.isReckless)
      throw new Error(`after the faults, ${kind} ${name}: ${error.message}`)
  }
  world.calm()
  await scheduler.sleep(QUIET_MS)
  // Without upkeep, this stands for the heartbeat that clears doubted peers. One that was only moved needs no more.
  for (const { run } of world.counts['moved home'] || plan.badSlots.length > 0 ? world.machines : [])
    await run.member.arrive()
  // With everyone there, a read must get around n − r bad disks unaided. It mends some, so not in every seed.
  for (const name of plan.badSlots.length > 0 && world.chance.oneIn(2) ? plan.names : [])
    await succeed('get', name)
  if (plan.badSlots.length > 0) await repair(world, plan, client)
  await operator?.restoreOrder()

  // Before any scrub, unless disks went bad: no peer may need anything to catch up.
  for (const readers of subsets(world.peers, (world.code ?? plan.code).r)) {
    for (const peer of world.peers) if (!readers.includes(peer)) world.cuts.add(`${client.id}>${peer.id}`)
    for (const name of plan.names) await succeed('get', name)
    world.cuts.clear()
  }
  if (plan.isReckless) return

  const keepsHistory =
    plan.badSlots.length === 0 &&
    plan.historyDays > 0 &&
    plan.scrubDays === 0 &&
    !workload.hasRefreshed &&
    !plan.hasReshaped &&
    !plan.hasReplaced &&
    !world.counts['clock jump']
  const wasEmptied = (name) =>
    workload.events.some((event) => event.name === name && ['remove', 'move'].includes(event.kind))
  for (const past of keepsHistory ? workload.known.slice(0, 3) : []) {
    if (!wasEmptied(past.name)) await succeed('old', past.name, { past })
  }
  await succeed('put', plan.names[0])
  await succeed('get', plan.names[0])
  const report = await client.run.member.coordinator.scrub()
  assert.ok(report.healthy, `after the faults, a scrub finds ${JSON.stringify(report)}`)
  if (plan.upkeep !== 'none') await checkFreed(world, plan, succeed)
}

/** A second round may be needed, if the first is what finds a rolled-back peer out. */
async function repair(world, plan, client) {
  for (let round = 0; round < 2; round++) {
    for (const { run } of world.machines) await run.member.status()
    await client.run.member.coordinator.scrub({ repair: true }).catch((error) => {
      if (round > 0 && !plan.isReckless) throw error
    })
  }
}

/** The members' own upkeep, given time, must leave the current symbols and records, and nothing else. */
async function checkFreed(world, plan, succeed) {
  world.startUpkeep()
  for (let round = 0; leftovers(world).length > 0; round++) {
    assert.ok(round < 8, `never freed: ${leftovers(world)}`)
    for (const machine of world.machines) {
      machine.wallOffsetMs += 200 * DAY_MS
      machine.elapsedOffsetMs += 11 * 60_000
    }
    await world.scheduler.sleep(round === 0 ? 11_000 : 36_000)
  }
  world.note('checked that all is freed')
  for (const name of plan.names) await succeed('get', name)
}

function leftovers({ peers }) {
  const recordsOf = ({ drive }) => {
    const { objects } = openTables({ get: (key) => drive.rows.get(key), keys: drive.keys.bind(drive) })
    return objects.keys(Infinity).flatMap((objectId) => objects.intact(objectId)?.committed ?? [])
  }
  const records = peers.flatMap(recordsOf)
  const isNewest = (record) =>
    !records.some(({ objectId, step }) => objectId === record.objectId && step > record.step)
  const liveBodies = new Set(
    records.filter((record) => isNewest(record) && exists(record)).map(({ bodyId }) => bodyId),
  )

  return peers.flatMap(({ id, drive, hasRottenRows }) => {
    // A rotten row may have been the only pointer to a blob.
    if (hasRottenRows) return drive.keys('staged/').map((key) => `${id} ${key}`)
    const { bodies } = openTables({ get: (key) => drive.rows.get(key), keys: drive.keys.bind(drive) })
    const symbols = bodies
      .keys(Infinity)
      .filter((bodyId) => liveBodies.has(bodyId))
      .map((bodyId) => bodies.get(bodyId).blob)
    return [
      ...WORK_LISTS.flatMap((prefix) => drive.keys(prefix)),
      ...drive.keys('body/').filter((key) => !liveBodies.has(key.slice('body/'.length))),
      ...[...drive.keys('blob/'), ...drive.files.keys()].filter(
        (key) => !symbols.includes(key.replace('blob/', '')),
      ),
    ].map((key) => `${id} ${key}`)
  })
}
