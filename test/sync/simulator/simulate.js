import assert from 'node:assert/strict'
import { LARGE_FILE_BYTES } from '../../../dist/node/sync/limits.js'
import { Executor } from '../../../dist/node/sync/run/executor.js'
import { Chance } from '../../simulator/chance.js'
import { World } from '../../simulator/world.js'
import { FAULTS, unless } from './faults.js'
import { Laptop } from './laptop.js'
import { laptops } from './twins.js'
import { Contents, User } from './user.js'

const MINUTE_MS = 60_000
/** A write whose author died before it was acknowledged takes some minutes to be settled. */
const MAX_SETTLING_MS = 30 * MINUTE_MS
/** Without faults, the watcher and the feed must do it, long before the next rescan would. */
const MAX_CALM_SETTLING_MS = 2 * MINUTE_MS

let noteStep
const { run } = Executor.prototype
Executor.prototype.run = function (path, step, signal) {
  const detail = `${this.context.directory}/${path} ${step.from ?? ''}`
  noteStep(`step ${step.isConflict ? 'download, with a conflict copy' : step.do}`, detail)
  return run.call(this, path, step, signal).catch((error) => {
    noteStep('failed step', `${detail} ${error.message}`)
    throw error
  })
}

function planOf(chance, isCalm) {
  const code = chance.oneIn(5) ? { k: 2, r: 3, w: 4, n: 5 } : { k: 1, r: 2, w: 2, n: 3 }
  const largest = chance.oneIn(40) ? LARGE_FILE_BYTES + 100_000 : chance.oneIn(8) ? 300_000 : 10
  return {
    code,
    roles: Array(code.n).fill('member'),
    blockBytes: largest > 10 ? 32_768 : 64,
    treeFanout: 8,
    historyDays: 30,
    scrubDays: 0,
    weather: { messageMs: chance.pick([3, 30]), diskMs: 2, loss: chance.pick(isCalm ? [0] : [0, 0, 100]) },
    /** Then each user keeps to a sub-folder, so the end state is known exactly. */
    hasLoneWriters: chance.oneIn(3),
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
    })
  })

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
    const results = await Promise.all(users.map((user) => work(user, plan)))
    world.calm()
    await settle(world, users, plan)
    await check(users, contents, plan.hasLoneWriters && Object.assign({}, ...results))
  }
  await world.scheduler.run(story(), 120 * MINUTE_MS)
  assert.deepEqual(world.internalErrors, [], `a peer tripped over ${world.internalErrors[0]}`)
  return world.counts
}

/** One user's changes, and the faults of that laptop meanwhile. Gives the user's own files as they were left. */
async function work(user, plan) {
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
      user.act()
      left = ownFiles()
    }
    isWorking = false
  }
  const suffer = async () => {
    while (isWorking && plan.faults.length > 0) {
      await pause(3000)
      const fault = chance.pick(plan.faults)
      world.note(`fault: ${fault}`, laptop.name)
      await FAULTS[fault]({ laptop, user, chance, pause })
    }
  }
  await Promise.all([act(), suffer()])
  return left
}

function filesOf(user, isWanted) {
  const files = user.entries().filter(([path, { entries }]) => !entries && isWanted(path))
  return Object.fromEntries(files.map(([path, { bytes }]) => [path, user.contents.labelOf(bytes)]))
}

/** What people would compare between two laptops. */
function viewOf(user) {
  const describe = ({ kind, bytes, mode, mtimeMs }) =>
    [
      kind,
      user.contents.labelOf(bytes),
      ...(kind === 'file' ? [mode & 0o100, Math.round(mtimeMs)] : []),
    ].join(' ')
  const lines = user.entries().map(([path, inode]) => `${path}: ${describe(inode)}`)
  return lines.sort().join(', ')
}

/** Waits, without asking for a pass, until all folders are alike and say for some seconds that they are up to date. */
async function settle({ scheduler, chance }, users, { settlingMs }) {
  const endMs = scheduler.now + settlingMs
  for (let calm = 0; calm < 4; ) {
    await scheduler.sleep(2000)
    const states = []
    for (const { laptop } of users) {
      const [{ state, reason = '', skipped }] = await laptop.sync.api.status({})
      states.push(state === 'up to date' ? state : `${state} ${reason} ${JSON.stringify(skipped)}`)
      if (/emptied/.test(reason)) {
        laptop.world.note('emptied folder', laptop.name)
        const choice = chance.pick(['restore', 'delete'])
        await laptop.sync.api.resume(laptop.directory, { choice }).catch(unless(/peers/))
      }
    }
    const views = new Set(users.map(viewOf))
    calm = views.size === 1 && states.every((state) => state === 'up to date') ? calm + 1 : 0
    assert.ok(
      scheduler.now < endMs,
      `the folders do not converge: ${states.join('; ')}\n${[...views].join('\n')}`,
    )
  }
}

async function check(users, contents, loneWritersFiles) {
  const [first] = users
  for (const { laptop } of users)
    assert.equal(laptop.errors[0], undefined, `sync logged ${laptop.errors[0]?.stack}`)
  const files = filesOf(first, () => true)
  const kept = new Set(Object.values(files))
  assert.ok(!kept.has(undefined), 'a file holds what no user wrote')
  const lost = [...contents.labels.values()].filter(
    (label) => !kept.has(label) && !contents.destroyed.has(label),
  )
  assert.deepEqual(lost, [], `content was lost: ${lost}`)
  if (loneWritersFiles)
    assert.deepEqual(
      files,
      { keep: '#0', ...loneWritersFiles },
      'the files are not as their lone writers left them',
    )

  const store = first.laptop.machine.run.member.coordinator
  const stored = {}
  for await (const { name, attributes } of store.list()) {
    if (attributes.type !== 'folder') stored[name] = contents.labelOf(await (await store.get(name)).bytes())
  }
  assert.deepEqual(stored, files, 'the store differs from the folders')
}
