import assert from 'node:assert/strict'
import { LARGE_FILE_BYTES } from '../../../dist/node/sync/limits.js'
import { isPrivateAt, ownCountOf } from '../../../dist/node/sync/plan/stored-privacy.js'
import { Executor } from '../../../dist/node/sync/run/executor.js'
import { Chance } from '../../simulator/chance.js'
import { World } from '../../simulator/world.js'
import {
  checkEnd,
  checkNothingIsExposed,
  checkStatusIsTrue,
  differingViews,
  filesOf,
  isSettled,
  storedFiles,
} from './checks.js'
import { FAULTS, unless } from './faults.js'
import { Laptop } from './laptop.js'
import { laptops } from './twins.js'
import { Contents, User } from './user.js'

const MINUTE_MS = 60_000
/** A write whose author died before it was acknowledged takes some minutes to be settled. */
const MAX_SETTLING_MS = 30 * MINUTE_MS
/** Without faults, the watcher and the feed must do it, long before the next rescan would. */
const MAX_CALM_SETTLING_MS = 2 * MINUTE_MS
/** And where every watcher works, before the next walk would. */
const MAX_WATCHED_SETTLING_MS = 20_000

let noteStep
let userAt
const { run } = Executor.prototype
Executor.prototype.run = function (path, step, signal) {
  const detail = `${this.context.directory}/${path} ${step.from ?? ''}`
  noteStep(`step ${step.isConflict ? 'download, with a conflict copy' : step.do}`, detail)
  const { directory, trees } = this.context
  const { away, volume } = userAt(directory)
  const isAway = step.do === 'removeRemote' && away?.includes(path)
  const isStoredPrivate = () => isPrivateAt(ownCountOf(trees.remote.get(path)))
  const mustStayPrivate =
    step.do === 'upload' &&
    !volume.keepsModes &&
    step.local.kind === trees.remote.get(path)?.kind &&
    isStoredPrivate()
  return run.call(this, path, step, signal).then(
    () => {
      if (isAway) failRun(new Error(`${detail}was on another disk, and is deleted for everyone`))
      const isOwnVersion = trees.remote.get(path)?.version === step.ifVersion + 1
      if (mustStayPrivate && isOwnVersion && !isStoredPrivate())
        failRun(new Error(`${detail}is opened by a disk without modes`))
    },
    (error) => {
      noteStep('failed step', `${detail} ${error.message}`)
      throw error
    },
  )
}

/** Sync would catch an error that a check throws inside it. The runner reports one that nobody handles. */
const failRun = (error) => void Promise.reject(error)

function planOf(chance, isCalm) {
  const code = chance.oneIn(5) ? { k: 2, r: 3, w: 4, n: 5 } : { k: 1, r: 2, w: 2, n: 3 }
  const largest = chance.oneIn(40) ? LARGE_FILE_BYTES + 100_000 : chance.oneIn(8) ? 300_000 : 10
  const [hasLoneWriters, opens, hasOddDisks] = [chance.oneIn(3), chance.oneIn(2), chance.oneIn(3)]
  return {
    code,
    roles: Array(code.n).fill('member'),
    blockBytes: largest > 10 ? 32_768 : 64,
    treeFanout: 8,
    historyDays: 30,
    scrubDays: 0,
    weather: { messageMs: chance.pick([3, 30]), diskMs: 2, loss: chance.pick(isCalm ? [0] : [0, 0, 100]) },
    /** Then each user keeps to a sub-folder, so the end state is known exactly. */
    hasLoneWriters,
    /** Whether users also make private paths open again. */
    opens,
    /** A user who renames a private file on a disk without modes may put it in the place of an open one. */
    keepsSecrets: !opens && (hasLoneWriters || !hasOddDisks),
    hasRepositories: chance.oneIn(5),
    sizes: [9, 9, 9, 10, largest],
    actions: 10 + chance.below(20),
    pausesMs: chance.pick([
      [20, 300],
      [20, 300, 2000],
      [300, 4000],
    ]),
    faults: Object.keys(FAULTS).filter(() => chance.oneIn(2) && !isCalm),
    settlingMs: isCalm ? MAX_CALM_SETTLING_MS : MAX_SETTLING_MS,
    laptops: Array.from({ length: 2 + chance.below(2) }, () => ({
      tickMs: chance.pick([1, 4, 2000]),
      diskMs: chance.pick([2, 20]),
      canSwap: !chance.oneIn(4),
      isWatched: !chance.oneIn(6),
      isSilent: chance.oneIn(8),
      umask: hasOddDisks && chance.oneIn(3) ? 0o077 : 0o022,
      keepsModes: !(hasOddDisks && chance.oneIn(3)),
    })),
  }
}

/** Runs one seed, and returns the counts of what happened in it. Throws if a check fails. */
export async function simulate(seed, trace) {
  const chance = new Chance(seed)
  const plan = planOf(chance, seed % 5 === 0)
  trace?.(JSON.stringify(plan))
  const world = await World.found(chance, plan, trace)
  noteStep = (what, detail) => world.note(what, detail)
  const contents = new Contents()
  const users = plan.laptops.map((traits, index) => {
    const laptop = new Laptop(world, world.machines[index], traits)
    laptops.set(laptop.name, laptop)
    laptop.machine.wallOffsetMs += chance.pick([0, 0, -3_600_000, 7000])
    return new User(laptop, contents, {
      top: plan.hasLoneWriters ? `${laptop.name}/` : '',
      sizes: plan.sizes,
      opens: plan.opens,
    })
  })
  userAt = (directory) => users.find(({ laptop }) => laptop.directory === directory)
  const owners = users.filter(({ volume }) => plan.hasLoneWriters && volume.keepsModes && chance.oneIn(2))
  for (const { volume, laptop, top } of owners) volume.create(`${laptop.directory}/${top}`, 'folder', 0o700)
  for (const user of users) {
    if (plan.hasRepositories) user.makeRepositories()
    user.laptop.afterChange = () => {
      try {
        checkNothingIsExposed(
          user,
          plan,
          owners.map(({ top }) => top),
        )
      } catch (error) {
        user.laptop.afterChange = () => {}
        failRun(error)
      }
    }
  }

  async function story() {
    world.startUpkeep()
    // With a file that stays, most runs never empty a folder, which would halt it.
    if (plan.hasLoneWriters || !chance.oneIn(4)) users[0].create('keep', 'file')
    for (const { laptop } of users) {
      await laptop.start()
      await laptop.sync.api.add(laptop.directory, {})
    }
    if (plan.hasLoneWriters) await settle(world, users, plan)
    world.weather = plan.weather
    const results = await Promise.all(users.map((user) => work(user, users, plan)))
    world.calm()
    if (plan.settlingMs === MAX_CALM_SETTLING_MS) await convergeUnasked(world, users)
    await settle(world, users, plan)
    // A listing settles the writes whose authors died, which the folders then have to follow.
    await storedFiles(users[0], () => false)
    await settle(world, users, plan)
    await checkEnd(users, plan.hasLoneWriters && Object.assign({}, ...results))
  }
  await world.scheduler.run(story(), 120 * MINUTE_MS)
  assert.deepEqual(world.internalErrors, [], `a peer tripped over ${world.internalErrors[0]}`)
  return world.counts
}

/** One user's changes, and the faults of that laptop meanwhile. Gives the user's own files as they were left. */
async function work(user, users, plan) {
  const { laptop, chance } = user
  const { world } = laptop
  const pause = (ms = chance.pick([50, 2000, 15_000])) => world.scheduler.sleep(chance.below(ms))
  let isWorking = true
  // A lone writer's sub-folder is never changed by sync, so it is compared before and after each pause.
  const ownFiles = () => filesOf(user, (path) => path.startsWith(user.top))
  let left = {}
  const act = async () => {
    for (let count = 0; count < plan.actions; count++) {
      await pause(chance.pick(plan.pausesMs))
      if (plan.hasLoneWriters)
        assert.deepEqual(ownFiles(), left, `sync changed a lone writer's files on ${laptop.name}`)
      if (plan.hasLoneWriters && chance.oneIn(15)) await user.moveAway(() => pause(5000))
      else user.act()
      left = ownFiles()
      if (plan.hasLoneWriters && plan.faults.length === 0 && chance.oneIn(4)) await checkStatusIsTrue(user)
    }
    isWorking = false
  }
  const suffer = async () => {
    while (isWorking && plan.faults.length > 0) {
      await pause(3000)
      const fault = chance.pick(plan.faults)
      world.note(`fault: ${fault}`, laptop.name)
      await FAULTS[fault]({ laptop, user, users, chance, pause })
    }
  }
  await Promise.all([act(), suffer()])
  return left
}

/** Waits, without asking for a pass, until all folders are alike and say for some seconds that they are up to date. */
async function settle({ scheduler, chance }, users, { settlingMs, hasLoneWriters }) {
  const endMs = scheduler.now + settlingMs
  for (let calm = 0; calm < 4; ) {
    await scheduler.sleep(2000)
    const states = []
    for (const { laptop } of users) {
      const [{ state, reason = '', skipped }] = await laptop.sync.api.status({})
      if (!isSettled({ state, skipped })) states.push(`${state} ${reason} ${JSON.stringify(skipped)}`)
      if (/--restore/.test(reason)) {
        laptop.world.note(/emptied/.test(reason) ? 'emptied folder' : 'replaced sub-folder', laptop.name)
        const choice = hasLoneWriters ? 'delete' : chance.pick(['restore', 'delete'])
        await laptop.sync.api.resume(laptop.directory, { choice }).catch(unless(/peers/))
      }
    }
    const views = differingViews(users)
    calm = views.length + states.length === 0 ? calm + 1 : 0
    assert.ok(scheduler.now < endMs, `the folders do not converge: ${states.join('; ')}\n${views.join('\n')}`)
  }
}

/** A status looks for changes itself, so this shows that they also travel while nobody asks. */
async function convergeUnasked({ scheduler }, users) {
  const isHeard = users.every(({ laptop }) => laptop.isWatched && !laptop.isSilent)
  const endMs = scheduler.now + (isHeard ? MAX_WATCHED_SETTLING_MS : MAX_CALM_SETTLING_MS)
  while (differingViews(users).length > 0) {
    await scheduler.sleep(1000)
    if (scheduler.now < endMs) continue
    const statuses = await Promise.all(users.map(({ laptop }) => laptop.sync.api.status({ isPolled: true })))
    const asks = statuses.some(([{ state }]) => state === 'paused')
    return assert.ok(asks, `the folders do not converge by themselves\n${differingViews(users).join('\n')}`)
  }
}
