import { homeAt } from '../../../dist/node/home/layout.js'
import { LINUX } from '../../../dist/node/platform/system.js'
import '../../../dist/node/os/shim.js'
import { startSync } from '../../../dist/node/sync/manager.js'
import { tracedStore } from './tracing.js'
import { after } from './twin-world.js'
import { failure, namesOf, Volume } from './volume.js'

const NEVER = new Promise(() => {})

const WITHOUT_FOLDER = { diskMs: 2, tickMs: 1, umask: 0o022, keepsModes: true, isWatched: true }

/** One machine of the simulated world, with the production sync on its member. */
export class Laptop {
  /** A hook before each change that sync makes to the volume, at which a fault can strike. */
  onChange
  afterChange = () => {}
  onKill = () => {}
  /** The same before each read of a file. */
  onRead
  /** Those that sync has logged. */
  errors = []
  #isUp = false
  #startedMs = 0
  #onStop = []

  /** Without `traits`, it syncs no folder. */
  constructor(scene, machine, traits) {
    const { canSwap, isWatched, isSilent, isDirect, diskMs, ...disk } = traits ?? WITHOUT_FOLDER
    const { world, journal } = scene
    Object.assign(this, { scene, world, journal, machine, name: machine.id, syncs: traits !== undefined })
    Object.assign(this, { canSwap, isWatched, isSilent, isDirect, diskMs })
    this.directory = `/${this.name}/folder`
    this.volume = new Volume(() => this.#now, disk)
    for (const path of ['', '/home', '/folder']) this.volume.create(`/${this.name}${path}`, 'folder')
  }

  get #now() {
    return this.world.scheduler.now + this.machine.wallOffsetMs
  }

  async start() {
    const { world, machine, scene } = this
    const { chance, scheduler } = world
    world.boot(machine)
    const { run } = machine
    let busyMs = 0
    const clock = {
      owner: this.name,
      now: () => this.#now,
      // Work takes time now and then, so that a scan or a dispatch reaches the end of its slice.
      elapsed() {
        if (chance.oneIn(100)) busyMs += 10
        return scheduler.now + busyMs
      },
      after: (ms, callback) => after(scheduler, run, ms, callback),
    }
    const yieldTurn = (signal) =>
      new Promise((resolve) => clock.after(chance.below(2), resolve)).then(() => signal.throwIfAborted())
    const noteError = ({ error, cause }, message) =>
      machine.run === run && this.errors.push(error ?? new Error(`${message}: ${cause}`))
    this.clock = clock
    this.sync = await startSync({
      store: tracedStore(world.storeOf(machine), this.name, scene),
      neighbours: scene.plan.hasNeighbours ? world.neighboursOf(machine) : undefined,
      home: homeAt(`/${this.name}/home`),
      key: Buffer.from(this.name),
      log: {
        info() {},
        warn: (fields) => this.isWatched && fields.error && noteError(fields),
        error: noteError,
      },
      watcher: (_, listener) => this.#watch(clock, listener),
      runtime: { clock, random: chance.fill, yieldTurn, system: LINUX },
    })
    this.#startedMs = scheduler.now
    this.#isUp = true
  }

  /** For how long sync has run without a break, from `ms` on. */
  awakeSince(ms) {
    return this.#isUp ? this.world.scheduler.now - Math.max(ms, this.#startedMs, this.machine.wakesAt) : 0
  }

  addFolder() {
    return this.sync.api.add(this.directory, { direct: this.isDirect })
  }

  /** Gives nothing if sync is not running, or stops before it answers. */
  async status(options) {
    if (!this.#isUp) return undefined
    const stopped = new Promise((resolve) => this.#onStop.push(resolve))
    const statuses = await Promise.race([this.sync.api.status(options), stopped])
    return statuses?.[0]
  }

  stop() {
    this.#noteStop()
    return this.sync.stop()
  }

  /** It loses the folder's ledger, or all that sync keeps in the home. The user then adds the folder again. */
  async loseState() {
    const losesAll = this.world.chance.oneIn(2)
    this.kill()
    this.journal.note(losesAll ? 'loss of all sync state' : 'loss of the ledger', this.name)
    const { entries } = this.volume.get(`/${this.name}/home/sync`)
    for (const name of entries.keys()) if (losesAll || name.includes('.mdb')) entries.delete(name)
    await this.start()
    if (losesAll) await this.addFolder()
  }

  leaveForGood() {
    this.journal.note('leaves for good', this.name)
    this.machine.isDestroyed = true
    this.kill()
  }

  /** From now on, none of the timers, reads and writes that the process has begun ever ends. */
  kill() {
    if (this.machine.run) this.journal.note('kill', this.name)
    this.onKill()
    this.#noteStop()
    this.world.crash(this.machine)
  }

  #noteStop() {
    this.#isUp = false
    for (const tell of this.#onStop.splice(0)) tell()
  }

  reachVolume() {
    // The rest of the event in which the process was killed still runs, and must do nothing.
    if (!this.machine.run) throw failure('EIO')
    return this.volume
  }

  beforeChange(what, ...paths) {
    this.reachVolume()
    if (!this.onChange && !this.journal.isVerbose) return
    const named = paths.filter((path) => typeof path === 'string' && namesOf(path)[0] === this.name)
    const plain = named.map((path) => namesOf(path).slice(2).join('/'))
    if (this.journal.isVerbose) this.journal.print(`disk ${what}`, this.name, '', plain)
    this.onChange?.(what, ...plain)
  }

  /** Runs `step` as an event of its own, after a seeded delay. */
  later(step) {
    if (!this.machine.run) return NEVER
    const { chance } = this.world
    const delayMs = chance.below(chance.oneIn(50) ? 20 * this.diskMs : this.diskMs)
    return new Promise((resolve) => this.clock.after(delayMs, resolve)).then(step)
  }

  /** Like inotify, a watch stays with its folder through a rename, and tells of changes a little later. */
  #watch(clock, listener) {
    const watches = new Map()
    const leave = (path) => {
      const { folder, onEvent } = watches.get(path) ?? {}
      if (folder && folder.onEvent === onEvent) folder.onEvent = undefined
      watches.delete(path)
    }
    const enter = (path, diskPath) => {
      if (!this.isWatched) return listener.onFailure(failure('ENOSPC'))
      if (this.isSilent) return
      const onEvent = (name) =>
        clock.after(this.world.chance.below(5), () =>
          listener.onEvent(path === '' ? name : `${path}/${name}`),
        )
      leave(path)
      watches.set(path, { folder: Object.assign(this.volume.get(diskPath), { onEvent }), onEvent })
    }
    return { enter, leave, close: async () => [...watches.keys()].forEach(leave) }
  }
}
