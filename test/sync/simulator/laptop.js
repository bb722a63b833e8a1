import { homeAt } from '../../../dist/node/home/layout.js'
import { LINUX } from '../../../dist/node/platform/system.js'
import '../../../dist/node/os/shim.js'
import { startSync } from '../../../dist/node/sync/manager.js'
import { failure, namesOf, Volume } from './volume.js'

const NEVER = new Promise(() => {})

/** One machine of the simulated world, with the production sync on its production member. */
export class Laptop {
  ledgerRows = new Map()
  /** A hook before each change that sync makes to the volume, at which a fault can strike. */
  onChange = () => {}
  afterChange = () => {}
  /** The same before each read of a file. */
  onRead = () => {}
  /** Those that sync has logged. */
  errors = []

  constructor(world, machine, { canSwap, isWatched, isSilent, diskMs, ...disk }) {
    Object.assign(this, { world, machine, canSwap, isWatched, isSilent, diskMs, name: machine.id })
    this.directory = `/${this.name}/folder`
    this.volume = new Volume(() => this.#now, disk)
    for (const path of ['', '/home', '/folder']) this.volume.create(`/${this.name}${path}`, 'folder')
  }

  get #now() {
    return this.world.scheduler.now + this.machine.wallOffsetMs
  }

  async start() {
    const { world, machine } = this
    const { chance, scheduler } = world
    world.boot(machine)
    const { run } = machine
    let busyMs = 0
    const clock = {
      now: () => this.#now,
      // Work takes time now and then, so that a scan or a dispatch reaches the end of its slice.
      elapsed() {
        if (chance.oneIn(100)) busyMs += 10
        return scheduler.now + busyMs
      },
      after: (ms, callback) => scheduler.after(ms, () => machine.run === run && callback()),
    }
    const yieldTurn = (signal) =>
      new Promise((resolve) => clock.after(chance.below(2), resolve)).then(() => signal.throwIfAborted())
    const noteError = ({ error }) => machine.run === run && this.errors.push(error)
    this.clock = clock
    this.sync = await startSync({
      store: storeOf(run.member),
      home: homeAt(`/${this.name}/home`),
      key: Buffer.from(this.name),
      log: { info() {}, warn: (fields) => this.isWatched && noteError(fields), error: noteError },
      watcher: (_, listener) => this.#watch(clock, listener),
      runtime: { clock, random: chance.fill, yieldTurn, system: LINUX },
    })
  }

  /** From now on, none of the timers, reads and writes that the process has begun ever ends. */
  kill() {
    if (this.machine.run) this.world.note('kill', this.name)
    this.world.crash(this.machine)
  }

  reachVolume() {
    // The rest of the event in which the process was killed still runs, and must do nothing.
    if (!this.machine.run) throw failure('EIO')
    return this.volume
  }

  beforeChange(what, ...paths) {
    this.reachVolume()
    const named = paths.filter((path) => typeof path === 'string' && namesOf(path)[0] === this.name)
    const plain = named.map((path) => namesOf(path).slice(2).join('/'))
    this.world.trace?.(`${this.world.scheduler.now} ${this.name} ${what} ${plain.join(' to ')}`)
    this.onChange(what, ...plain)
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

/** The calls of `Store` that sync makes. */
function storeOf(member) {
  const { coordinator } = member
  const direct = ['get', 'stat', 'list', 'changes', 'remove', 'move', 'history']
  return {
    ...Object.fromEntries(direct.map((method) => [method, coordinator[method].bind(coordinator)])),
    put: (name, open, options) => coordinator.put(name, { open }, options),
    patch: (name, open, options) => coordinator.patch(name, { open }, options),
    status: ({ signal }) => member.status(signal),
  }
}
