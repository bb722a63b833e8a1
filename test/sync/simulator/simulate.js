import { Chance } from '../../simulator/chance.js'
import { checkEnd, checkUpToDate, checkWhereabouts } from './checks.js'
import { Contents } from './contents.js'
import { FAULTS } from './faults.js'
import { Laptop } from './laptop.js'
import { Meetings } from './meetings.js'
import { PlainWriter } from './plain-writer.js'
import { planOf } from './plan.js'
import { foundRealWorld } from './real-world.js'
import {
  convergeThroughCarrier,
  convergeUnasked,
  convergeWithoutQuorum,
  settle,
  settleForGood,
} from './settling.js'
import { followSync } from './tracing.js'
import { TwinWorld } from './twin-world.js'
import { laptops as laptopsByName } from './twins.js'
import { User } from './user.js'

const MAX_STORY_MS = 4 * 3_600_000

/** Runs one seed, and notes in `journal` what happens in it. Throws if a check fails. */
export async function simulate(seed, journal, { isReal, isLong }) {
  const chance = new Chance(seed)
  const plan = planOf(chance, { isCalm: seed % 5 === 0, isLong })
  if (journal.isPrinted) console.log(JSON.stringify({ world: isReal ? 'real' : 'twin', ...plan }))
  const world = isReal
    ? await foundRealWorld(chance, plan, journal.isVerbose ? console.log : undefined)
    : new TwinWorld(chance, plan)
  world.onNote = (what, who, path) => journal.note(what, who, '', path)
  journal.now = () => world.scheduler.now
  journal.note(isReal ? 'real world' : 'twin world', '')

  const failure = Promise.withResolvers()
  /** What all parts of one run share. */
  const scene = {
    world,
    plan,
    journal,
    contents: new Contents(),
    meetings: new Meetings(world, plan, journal),
    /** The sub-folders that their lone writers keep private. */
    privateTops: [],
    /** What sync has tried to write to the store: the names, and `NAME EDIT` for each `edit` attribute. */
    writtenNames: new Set(),
    sentEdits: new Set(),
    /** The name of the laptop that has gone for good. */
    leaver: undefined,
    /** For checks that run inside sync, which would catch what they throw. */
    fail: (message) => failure.reject(new Error(message)),
  }
  followSync(scene)
  populate(scene)
  await world.scheduler.run(Promise.race([tell(scene), failure.promise]), MAX_STORY_MS)
}

/** Every machine runs sync, as every node does. Only those with a user have a folder. */
function populate(scene) {
  const { world, plan } = scene
  const { chance } = world
  const all = world.machines.map((machine, at) => {
    machine.wallOffsetMs += chance.pick([0, 0, -3_600_000, 7000])
    const laptop = new Laptop(
      scene,
      machine,
      plan.laptops.find(({ place }) => place === at),
    )
    laptopsByName.set(laptop.name, laptop)
    return laptop
  })
  scene.laptops = all
  scene.users = plan.laptops.map(({ place }) => new User(all[place], scene))
  for (const user of scene.users) {
    const { volume, laptop, top } = user
    if (plan.hasRepositories) user.makeRepositories()
    if (plan.sharing !== 'lone' || !volume.keepsModes || chance.oneIn(2)) continue
    volume.create(`${laptop.directory}/${top}`, 'folder', 0o700)
    scene.privateTops.push(top)
    user.witness.afterUser()
  }
}

async function tell(scene) {
  const { world, plan, meetings, laptops, users } = scene
  // With a file that stays, most runs never empty a folder, which would halt it.
  if (plan.sharing !== 'free' || !world.chance.oneIn(4)) users[0].create('keep', 'file')
  if (!plan.beginsSettled) meetings.hold([])
  await Promise.all(laptops.map((laptop) => laptop.start().then(() => laptop.syncs && laptop.addFolder())))
  if (plan.beginsSettled && (plan.sharing !== 'free' || plan.meetingsMs)) await settle(scene, users)

  if (plan.losesStateAtRest) {
    await workTogether(scene, { actions: Math.ceil(plan.actions / 2) })
    meetings.gatherAll()
    await settleForGood(scene, users)
    await world.chance.pick(users).laptop.loseState()
    await settleForGood(scene, users)
  }
  await workTogether(scene, { actions: plan.actions, leaver: plan.hasLeaver && users.at(-1) })

  const staying = users.filter(({ laptop }) => laptop.name !== scene.leaver)
  if (plan.ending === 'no quorum') await convergeWithoutQuorum(scene, staying)
  if (plan.ending === 'carrier') await convergeThroughCarrier(scene, staying)
  meetings.gatherAll()
  if (plan.isCalm) await convergeUnasked(scene, staying)
  await settleForGood(scene, staying)
  await checkEnd(scene, staying)
}

/** The users' changes, with the meetings, plain writes and faults that go on meanwhile. */
async function workTogether(scene, { actions, leaver }) {
  const { world, plan, users, meetings } = scene
  const { chance, scheduler } = world
  let working = users.length
  const work = async (user) => {
    let isDone = false
    const acting = act(user, scene, actions).then(() => {
      isDone = true
      working--
    })
    await Promise.all([acting, suffer(user, scene, () => !isDone)])
    if (user !== leaver) return
    await scheduler.sleep(chance.below(chance.pick([300, 3000])))
    scene.leaver = user.laptop.name
    user.laptop.leaveForGood()
  }
  const writePlainly = async () => {
    const writer = new PlainWriter({
      ...scene,
      laptops: scene.laptops.filter(({ machine }) => machine.role !== 'storage'),
    })
    while (working > 0) {
      await scheduler.sleep(100 + chance.below(chance.pick(plan.pausesMs)))
      await writer.act()
    }
  }
  const syncing = users.map(({ laptop }) => laptop)
  world.weather = plan.weather
  await Promise.all([
    plan.meetingsMs && meetings.wander(syncing, plan, () => working > 0),
    plan.hasPlainWrites && writePlainly(),
    ...users.map(work),
  ])
  world.calm()
}

async function act(user, scene, actions) {
  const { laptop, chance } = user
  const { plan, world } = scene
  const pause = async (ms) => {
    await world.scheduler.sleep(chance.below(ms))
    while (laptop.machine.wakesAt > world.scheduler.now)
      await world.scheduler.sleep(laptop.machine.wakesAt - world.scheduler.now)
  }
  for (let count = 0; count < actions; count++) {
    await pause(chance.pick(plan.pausesMs))
    if (chance.oneIn(3)) await askStatus(user, scene, { isPolled: true })
    if (plan.sharing === 'lone' && chance.oneIn(15)) await user.moveAway(() => pause(5000))
    else user.act()
    if (plan.sharing === 'lone' && chance.oneIn(4)) await askStatus(user, scene, {})
  }
}

async function askStatus(user, scene, options) {
  const status = await user.laptop.status(options)
  if (!status) return
  checkWhereabouts(user, status, scene)
  if (!options.isPolled) await checkUpToDate(user, status, scene)
}

async function suffer(user, scene, goesOn) {
  const { laptop, chance } = user
  const { plan, world, journal } = scene
  const pause = (ms = chance.pick([50, 2000, 2000, 15_000])) => world.scheduler.sleep(chance.below(ms))
  while (plan.faults.length > 0) {
    await pause(1.5 * Math.max(...plan.pausesMs))
    if (!goesOn()) return
    const fault = chance.pick(plan.faults)
    journal.note(`fault: ${fault}`, laptop.name)
    await FAULTS[fault]({ ...scene, laptop, user, chance, pause })
  }
}
