// The waits for folders to become alike, each with its bound.
import { check, checkWhereabouts, differingViews, isSettled, listedNames } from './checks.js'
import { unless } from './faults.js'

const MINUTE_MS = 60_000
/** A write whose author died before it was acknowledged takes some minutes to be settled. */
const MAX_SETTLING_MS = 30 * MINUTE_MS
/** Without faults, the watcher and the feed must do it, long before the next rescan would. */
const MAX_CALM_SETTLING_MS = 2 * MINUTE_MS
/** And where every watcher works, before the next walk would. */
const MAX_WATCHED_SETTLING_MS = 20_000
/** A step that has failed often waits for a minute before its next try. */
const MAX_DIRECT_SETTLING_MS = 3 * MINUTE_MS
/** Longer than sync waits to read a replaced file again. */
const CALM_MS = 4000
const CARRIER_VISITS = 12
const VISIT_MS = 20_000

/** Waits, without asking for a pass, until all folders are alike and say that they are up to date. */
export async function settle(scene, users) {
  const { world, plan } = scene
  const endMs = world.scheduler.now + (plan.isCalm ? MAX_CALM_SETTLING_MS : MAX_SETTLING_MS)
  for (let waitMs = 1000; ; waitMs = Math.min(1.5 * waitMs, 15_000)) {
    await world.scheduler.sleep(Math.round(waitMs))
    const states = await Promise.all(users.map((user) => troubleOf(user, scene)))
    const troubles = [...differingViews(users), ...states.filter(Boolean)]
    if (troubles.length === 0) return
    check(world.scheduler.now < endMs, () => `the folders do not converge: ${troubles.join('; ')}`)
  }
}

/** Settles until the folders also stay as they are for a while. */
export async function settleForGood(scene, users) {
  const { world } = scene
  const revisions = () => users.map(({ volume }) => volume.revision).join()
  await settle(scene, users)
  for (let round = 0, before; before !== revisions(); round++) {
    check(round < 10, () => 'the folders never come to rest')
    before = revisions()
    await listedNames(world.storeOf(users[0].laptop.machine))
    await world.scheduler.sleep(CALM_MS)
    await settle(scene, users)
  }
}

/** If the folder asks whether its files were deleted on purpose, this answers. */
async function troubleOf(user, scene) {
  const { laptop } = user
  const [status] = await laptop.sync.api.status({})
  const { state, reason = '', skipped, waiting } = status
  checkWhereabouts(user, status, scene)
  if (/--restore/.test(reason)) {
    const choice = scene.plan.sharing === 'free' ? user.chance.pick(['restore', 'delete']) : 'delete'
    scene.journal.note(/emptied/.test(reason) ? 'emptied folder' : 'replaced sub-folder', laptop.name, choice)
    if (choice === 'restore') scene.contents.noteForgetting()
    await laptop.sync.api.resume(laptop.directory, { choice }).catch(unless(/peers/))
  }
  return (
    !isSettled(status) && `${laptop.name} is ${state} ${reason} ${JSON.stringify([...skipped, ...waiting])}`
  )
}

/** A status looks for changes itself, so this shows that they also travel while nobody asks. */
export function convergeUnasked(scene, users) {
  const isHeard = users.every(({ laptop }) => laptop.isWatched && !laptop.isSilent)
  return converge(scene, users, isHeard ? MAX_WATCHED_SETTLING_MS : MAX_CALM_SETTLING_MS, 'by themselves')
}

export async function convergeWithoutQuorum(scene, users) {
  const direct = users.map(({ laptop }) => laptop).filter(({ isDirect }) => isDirect)
  const joined = scene.meetings.holdWithoutQuorum(direct)
  if (joined.length === 0) return
  const group = users.filter(({ laptop }) => joined.includes(laptop))
  scene.journal.note('wait to converge without a quorum', '')
  await converge(scene, group, MAX_DIRECT_SETTLING_MS, 'without a quorum')
}

/** Two laptops take turns to meet a member that does not sync, and nobody else. */
export async function convergeThroughCarrier(scene, users) {
  const { world, meetings, journal, plan } = scene
  const two = world.chance.shuffled(users.filter(({ laptop }) => laptop.isDirect)).slice(0, 2)
  const carrier = world.chance.pick(scene.laptops.filter(({ syncs }) => !syncs))
  // Parcels carry only what is not in the store. So the two must have all that is, and no write quorum has met since.
  const hasAllStored = plan.beginsSettled && plan.meetingsMs && !plan.faults.includes('lost state')
  if (two.length < 2 || !carrier || !hasAllStored) return
  const visits = two.map(({ laptop }) => [[laptop.machine, carrier.machine]])
  if (visits.some((pairs) => meetings.quorumIn(pairs) === 'write')) return
  journal.note('wait to converge through a carrier', carrier.name)
  for (let visit = 0; visit < CARRIER_VISITS && differingViews(two).length > 0; visit++) {
    meetings.hold(visits[visit % 2])
    await world.scheduler.sleep(VISIT_MS)
  }
  await converge(scene, two, 0, 'through a carrier')
}

async function converge(scene, users, limitMs, how) {
  const { scheduler } = scene.world
  const endMs = scheduler.now + limitMs
  while (differingViews(users).length > 0 && scheduler.now < endMs) await scheduler.sleep(1000)
  const views = differingViews(users)
  if (views.length === 0) return
  const statuses = await Promise.all(users.map(({ laptop }) => laptop.sync.api.status({ isPolled: true })))
  const asksItsUser = statuses.some(([{ state }]) => state === 'paused')
  check(asksItsUser, () => `the folders do not converge ${how}: ${views.join('; ')}`)
}
