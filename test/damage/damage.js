import assert from 'node:assert/strict'
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { basename, join, relative } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { readIncidents } from '../../dist/node/disk/set-aside.js'
import { Chance } from '../simulator/chance.js'
import { harm, WAYS } from './harm.js'
import { Team } from './team.js'

/** The files of a home. Those with much in them come more than once, and the last pattern stands for all the rest. */
const FILES = [
  ...Array(5).fill(/^store\/rows\.mdb$/),
  ...Array(2).fill(/^store\/rows\.mdb-wal-/),
  ...Array(2).fill(/^sync\/.*\.mdb$/),
  ...Array(2).fill(/^store\/files\//),
  ...Array(2).fill(/^settings\.json$/),
  /^identity\.key$/,
  /^configuration\.json$/,
  /^store\/manifest\.json$/,
  /^store\/rows\.mdb-lock$/,
  /^store\/rows\.mdb-(last|checked)$/,
  /^store\/(addresses|damage)\.json$/,
  /^store\/settings-copy\.json$/,
  /^sync\/folders/,
  /^sync\/.*-lock$/,
  /^(metrics\.json|node\.log)/,
  /(^home\.|^store\/)lock$/,
  /^run\//,
  /^mark\.json$/,
  /^store\/stamp-/,
  undefined,
]
/** Only a node that was killed leaves these. */
const AFTER_A_KILL = /wal|run/
const SMALL_OBJECTS = 6
const RUNS_PER_TEAM = 100
const PATIENCE_MS = 120_000

/** Consecutive seeds go through every file in every way. The seed fixes that choice and the damage, but not the store's random ids. */
function planOf(seed) {
  const pattern = FILES[Math.floor(seed / WAYS.length) % FILES.length]
  const chance = new Chance(seed)
  const isKilled = chance.oneIn(2) || AFTER_A_KILL.test(String(pattern))
  return { pattern, way: WAYS[seed % WAYS.length], isKilled, chance }
}

/**
 * For each seed: stops or kills a real node, damages one file of its home, starts it again, and checks that it heals, or
 * says what to do. A run goes on with the home that the last one healed, so that it costs one start.
 */
export async function damage(seeds, onRun = () => {}) {
  const results = []
  let trial
  for (const [index, seed] of seeds.entries()) {
    const result = { seed }
    try {
      trial ??= new Trial()
      await trial.run(planOf(seed), result)
    } catch (error) {
      result.error = error
      result.log = trial.lastLogLines()
    }
    results.push(result)
    onRun(result)
    if (result.error || index % RUNS_PER_TEAM === RUNS_PER_TEAM - 1 || index === seeds.length - 1) {
      await trial.team.close()
      trial = undefined
    }
  }
  return results
}

class Trial {
  team = new Team()
  /** What the store must hold, by name. Those under `team/` are the synced folder's. */
  #objects = new Map()

  async run({ pattern, way, isKilled, chance }, result) {
    const { team } = this
    if (this.#objects.size === 0) await this.#begin()
    await this.#work(chance)
    if (isKilled)
      assert.equal((await team.stop('SIGKILL')).signal, 'SIGKILL', 'the node ran until it was killed')
    else assert.equal((await team.stop('SIGTERM')).code, 0, 'the node stops cleanly')

    const damagedMs = Date.now()
    const key = readFileSync(team.home.identityFile)
    result.file = this.#choose(pattern, chance)
    result.way = way
    result.story = `${harm(join(team.home.root, result.file), way, chance)}, after a ${isKilled ? 'kill' : 'stop'}`
    const refusal = await team.start()
    if (refusal) await this.#followAdvice(refusal, result.file, key)
    const incidents = await readIncidents(team.home.storeFolder)
    const hasLostRows = incidents.some(({ remedy, foundMs }) => remedy === 'rebuild' && foundMs >= damagedMs)
    const isRebuilt = (await this.#heal()) || hasLostRows
    result.outcome = refusal ? 'advised' : isRebuilt ? 'rebuilt' : 'healed'
    await this.#checkContents()
  }

  lastLogLines() {
    const { logFile } = this.team.home
    return existsSync(logFile) ? readFileSync(logFile, 'utf8').split('\n').slice(-12).join('\n') : ''
  }

  async #begin() {
    await this.team.found()
    const chance = new Chance(0)
    for (let index = 0; index < SMALL_OBJECTS; index++)
      await this.#put(`small/${index}`, chance.bytes(1 + 800 * index))
    await this.#put('large', chance.bytes(200_000))
    for (const name of ['a', 'b', 'c']) this.#edit(name, chance)
  }

  /** Changes of every kind, so that a kill leaves a log. */
  async #work(chance) {
    const { ann, carol, folder } = this.team
    this.#edit(chance.pick(['a', 'b', 'c']), chance)
    await carol.sync.once(folder, {})
    const [offset, patch] = [chance.below(190_000), chance.bytes(100)]
    await ann.patch('large', patch, { offset })
    patch.copy(this.#objects.get('large'), offset)
    await this.#put(`small/${chance.below(SMALL_OBJECTS)}`, chance.bytes(chance.below(5000)))
    // It also brings Carol up to date, so that a record which she lacks after the damage is one that she has lost.
    const { healthy, peers } = await ann.scrub({ repair: true })
    const found = peers.map((peer) => peer.corruptSymbols + peer.missingSymbols + peer.corruptRecords)
    assert.deepEqual([healthy, found], [true, [0, 0, 0]], 'the damage before is gone')
  }

  async #put(name, bytes) {
    await this.team.ann.put(name, bytes)
    this.#objects.set(name, bytes)
  }

  #edit(name, chance) {
    const bytes = chance.bytes(1 + chance.below(2000))
    writeFileSync(join(this.team.folder, name), bytes)
    this.#objects.set(`team/${name}`, bytes)
  }

  #choose(pattern, chance) {
    const { root } = this.team.home
    const files = readdirSync(root, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map((entry) => relative(root, join(entry.parentPath, entry.name)))
      .sort()
    const fitting = files.filter((file) => pattern?.test(file) ?? !FILES.some((known) => known?.test(file)))
    const sizeOf = (file) => statSync(join(root, file)).size
    // Among many deltas, the symbol itself would seldom be chosen.
    const largest = fitting.toSorted((a, b) => sizeOf(b) - sizeOf(a))[0]
    return largest ? chance.pick([largest, chance.pick(fitting)]) : chance.pick(files)
  }

  /** A node that does not start must name the file and a command, and that command must help. */
  async #followAdvice({ code, signal, stderr }, file, key) {
    const { team } = this
    assert.deepEqual(
      [signal, [1, 2].includes(code)],
      [null, true],
      `it ends with ${signal ?? code}: ${stderr}`,
    )
    assert.match(stderr, /^rwmesh: [^\n]+\n$/)
    assert.ok(stderr.includes(join(team.home.root, file)), `${file} is not named: ${stderr}`)
    if (basename(file) === 'identity.key') {
      assert.match(stderr, /restore it from a backup and run "rwmesh run --detach"/)
      writeFileSync(team.home.identityFile, key)
    } else {
      const [, command] =
        /run "rwmesh ([^"]+)"\n/.exec(stderr) ?? assert.fail(`no command is named: ${stderr}`)
      const { child, ended } = team.launch(...command.split(' '))
      child.stdout.resume()
      assert.deepEqual(await ended, { code: 0, signal: null, stderr: '' })
    }
    assert.equal(await team.start(), undefined, 'the node starts after that')
  }

  /** Gives whether Carol was without her vote. */
  async #heal() {
    const store = this.team.ann
    let wasWithoutVote = false
    await eventually(async () => {
      const { healthy, peers } = await store.scrub({ repair: true })
      const carol = peers.find(({ name }) => name === 'carol')
      wasWithoutVote ||= carol.rolledBack
      if (!wasWithoutVote && carol.outdatedRecords > 0)
        throw new Broken('Carol voted, though she had lost a record')
      assert.ok(healthy && peers.every(({ reachable }) => reachable), JSON.stringify(peers))
      const status = await store.status()
      assert.equal(status.margin.write, 1, JSON.stringify(status.peers))
    })
    return wasWithoutVote
  }

  async #checkContents() {
    const { carol, folder } = this.team
    assert.equal((await carol.sync.once(folder, {})).state, 'up to date')
    const added = await carol.sync.status({})
    assert.deepEqual(
      added.map(({ directory }) => directory),
      [folder],
    )
    const names = []
    for await (const { name } of carol.store.list()) names.push(name)
    assert.deepEqual(names.sort(), [...this.#objects.keys()].sort())
    for (const [name, bytes] of this.#objects) {
      const download = await carol.store.get(name)
      assert.ok(bytes.equals(await download.bytes()), `${name} reads wrong`)
      assert.deepEqual(download.damagedPeers, [])
      if (name.startsWith('team/')) assert.ok(bytes.equals(readFileSync(join(folder, basename(name)))), name)
    }
  }
}

/** A broken promise, which no later try can make good. */
class Broken extends Error {}

async function eventually(check) {
  for (const deadline = performance.now() + PATIENCE_MS; ; await sleep(250)) {
    try {
      return await check()
    } catch (error) {
      if (error instanceof Broken || error.name === 'NodeUnavailableError' || performance.now() > deadline)
        throw error
    }
  }
}
