import { Drive } from '../../simulator/drive.js'
import { Scheduler } from '../../simulator/scheduler.js'
import { TwinLinks } from './twin-links.js'
import { TwinObjects } from './twin-objects.js'
import { TwinStore } from './twin-store.js'

const START_MS = 1.8e12
const CALM = { messageMs: 3, disorder: 8 }

/** Like `RealWorld`, with twins in the place of the members. A seed costs a small part of the time. */
export class TwinWorld {
  scheduler = new Scheduler()
  objects = new TwinObjects(this)
  /** The delay of a message, and the odds (one in so many) of a `loss`, a write in `doubt` and `disorder` in the feed. */
  weather = CALM
  /** `from>to` for each direction that is cut. */
  cuts = new Set()
  internalErrors = []
  onNote = () => {}
  /** The calls of the feed that wait. */
  #listeners = new Set()

  constructor(chance, { code, roles }) {
    const members = roles.map((role, slot) =>
      slot < code.n
        ? { name: `p${slot}`, id: `p${slot}`, role, slot }
        : { name: `c${slot}`, id: `c${slot}`, role },
    )
    this.chance = chance
    this.configuration = { format: 1, storeId: '0'.repeat(32), epoch: 1, key: { epoch: 1 }, code, members }
    this.machines = members.map((entry) => ({
      ...entry,
      drive: new Drive(chance),
      wakesAt: 0,
      wallOffsetMs: START_MS,
      run: undefined,
    }))
    this.peers = this.machines.slice(0, code.n)
    for (const machine of this.machines) this.boot(machine)
  }

  storeOf({ run }) {
    return run.store
  }

  neighboursOf({ run }) {
    return run.links.neighbours
  }

  boot(machine) {
    if (machine.run || machine.isDestroyed) return
    const run = { machine, onCrash: new Set() }
    machine.run = Object.assign(run, { store: new TwinStore(this, run), links: new TwinLinks(this, run) })
    this.#noteChangedLinks()
  }

  crash(machine) {
    const { run } = machine
    if (!run) return
    Object.assign(machine, { run: undefined, wakesAt: 0 })
    machine.drive.crash()
    for (const tell of run.onCrash) tell()
    this.#noteChangedLinks()
  }

  cut(cuts) {
    this.cuts = cuts
    this.#noteChangedLinks()
  }

  calm() {
    this.weather = CALM
  }

  connects(one, other) {
    return !!one.run && !!other.run && (this.cuts.size === 0 || !this.cuts.has(`${one.id}>${other.id}`))
  }

  hasQuorum(machine, purpose) {
    let count = 0
    for (const peer of this.peers) if (this.connects(machine, peer)) count++
    return count >= this.configuration.code[purpose === 'read' ? 'r' : 'w']
  }

  /** The time of one message. It never ends for a run that has crashed. */
  hop(run, ms = this.chance.below(this.weather.messageMs)) {
    return new Promise((resolve) => after(this.scheduler, run, ms, resolve))
  }

  untilNews(run, cursor, waitMs) {
    return new Promise((resolve) => {
      const wake = () => {
        cancel()
        this.#listeners.delete(listener)
        resolve()
      }
      const listener = { run, cursor, wake }
      const cancel = this.scheduler.after(waitMs, wake)
      this.#listeners.add(listener)
    })
  }

  tellNews() {
    for (const { run, cursor, wake } of this.#listeners)
      if (this.objects.hasNews(cursor) && this.hasQuorum(run.machine, 'read')) wake()
  }

  #noteChangedLinks() {
    for (const { run } of this.machines) run?.links.pingSoon()
    // A member that has missed the peers' nudge may hear nothing until its wait is over.
    if (this.chance.oneIn(2)) this.tellNews()
  }
}

/** A timer of one run of a machine's process. It waits while the lid is closed. */
export function after(scheduler, run, ms, callback) {
  const { machine } = run
  const fire = () => {
    if (machine.run !== run) return
    if (machine.wakesAt > scheduler.now) cancel = scheduler.after(machine.wakesAt - scheduler.now, fire)
    else callback()
  }
  let cancel = scheduler.after(ms, fire)
  return () => cancel()
}
