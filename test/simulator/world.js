import { Member } from '../../dist/protocol/member/member.js'
import { Request, Response } from '../../dist/protocol/schema/index.js'
import { dealKey } from '../../dist/protocol/sealing/shares.js'
import { OWN_HELLO } from '../../dist/protocol/wire/greeting.js'
import { Drive } from './drive.js'
import { identityOf } from './identity.js'
import { Line } from './line.js'
import { Scheduler } from './scheduler.js'

const START_MS = 1.8e12
const NEVER = () => new Promise(() => {})
const CALM = { messageMs: 3, diskMs: 2 }

/** Machines that run the production `Member`, on twins of the network, the disk, the clock and chance. */
export class World {
  scheduler = new Scheduler()
  /** Delays, and the odds (one in so many) of `loss`, `duplication` and `lateness` for each message. */
  weather = CALM
  /** `from>to` for each direction that is cut, by host. A machine's host is its id, unless it is a duplicate. */
  cuts = new Set()
  /** Picks which of a member's machines a request reaches, if it has two. */
  route = (_from, original) => original
  splitsFound = 0
  /** Hooks at which a fault can strike between any two steps. */
  onMessage = () => {}
  onDiskStep = () => {}
  internalErrors = []
  counts = {}

  machines = []
  byId = new Map()

  /** The first n machines are the peers. */
  static async found(chance, plan, trace) {
    const {
      code,
      blockBytes,
      treeFanout,
      roles,
      encodesMessages,
      historyDays,
      scrubDays,
      clockRate = 1,
    } = plan
    const world = Object.assign(new World(), {
      chance,
      encodesMessages,
      clockRate,
      trace,
      settings: { historyDays, scrubDays },
    })
    const members = roles.map((role, slot) =>
      slot < code.n
        ? { name: `p${slot}`, id: `p${slot}`, role, slot }
        : { name: `c${slot}`, id: `c${slot}`, role },
    )
    const draft = { format: 1, storeId: '0'.repeat(32), epoch: 1, code, blockBytes, treeFanout, members }
    const key = await dealKey(draft, undefined, { ...identityOf(''), random: chance.fill })
    world.configuration = { ...draft, key }
    for (const entry of members) world.add(entry, world.configuration)
    world.peers = world.machines.slice(0, code.n)
    return world
  }

  add(entry, configuration) {
    const machine = {
      ...entry,
      host: entry.id,
      configuration,
      drive: new Drive(this.chance),
      hello: OWN_HELLO,
      wakesAt: 0,
      wallOffsetMs: START_MS,
      elapsedOffsetMs: 0,
    }
    this.machines.push(machine)
    this.byId.set(machine.id, machine)
    this.boot(machine)
    return machine
  }

  /** Copies a stopped machine's home to another machine, and starts that. */
  duplicate(original) {
    const copy = { ...original, run: undefined, host: `${original.id}'`, drive: original.drive.copy() }
    original.duplicate = copy
    this.machines.push(copy)
    this.boot(copy)
    return copy
  }

  /** Destroys one of a member's two machines. The original stands for whichever is left. */
  endDuplicate(original, { keepsCopy }) {
    const copy = original.duplicate
    this.crash(copy)
    copy.isDestroyed = true
    original.duplicate = undefined
    this.machines.splice(this.machines.indexOf(copy), 1)
    if (!keepsCopy) return
    this.crash(original)
    Object.assign(original, { drive: copy.drive, savedMark: copy.savedMark })
    this.boot(original)
  }

  /** Gives a machine a line of its own, from `{ upKbit, downKbit, delayMs }`. Without one, its messages take no room. */
  connect(machine, { upKbit = Infinity, downKbit = Infinity, delayMs = 0 }) {
    machine.uplink = new Line(this.scheduler, upKbit, delayMs)
    machine.downlink = new Line(this.scheduler, downKbit, delayMs)
  }

  note(what, detail = '') {
    this.counts[what] = (this.counts[what] ?? 0) + 1
    this.trace?.(`${this.scheduler.now} ${what} ${detail}`)
  }

  calm() {
    for (const machine of this.machines) machine.elapsedOffsetMs += this.scheduler.now * (this.clockRate - 1)
    this.clockRate = 1
    Object.assign(this, { weather: CALM, onMessage() {}, onDiskStep() {} })
    this.cuts.clear()
    for (const machine of this.machines.filter(({ duplicate }) => duplicate))
      this.endDuplicate(machine, { keepsCopy: this.chance.oneIn(2) })
    for (const machine of this.machines) {
      Object.assign(machine.drive, { isFull: false, losesNextWrite: false })
      this.boot(machine)
    }
  }

  startUpkeep() {
    if (!this.runsUpkeep) for (const { run } of this.machines) run?.member.start()
    this.runsUpkeep = true
  }

  boot(machine) {
    if (machine.run || machine.isDestroyed) return
    const { scheduler, chance } = this
    // What belongs to one run of the process. After a crash, none of its code gets a turn again.
    const run = { machine, onCrash: new Set() }
    machine.run = run
    const later = (step, onQueued) => {
      if (machine.run !== run) return NEVER()
      onQueued?.()
      return new Promise((resolve, reject) => {
        this.#after(run, chance.below(this.weather.diskMs), () => {
          this.onDiskStep(machine)
          try {
            if (machine.run === run) resolve(step())
          } catch (error) {
            reject(error)
          }
        })
      })
    }
    const log = (fields, message) =>
      this.trace?.(`${scheduler.now} ${machine.id} logs ${message} ${JSON.stringify(fields)}`)
    run.member = new Member({
      ...this.settings,
      configuration: machine.configuration,
      identity: identityOf(machine.id),
      onMark: async (mark) => void Object.assign(machine, { savedMark: mark }),
      disk: machine.drive.open(later),
      network: {
        request: (id, request) => this.#request(run, this.#machineOf(id, machine), request),
        disconnect: (id) => this.note('called away', `${id} by ${machine.id}`),
      },
      random: chance.fill,
      clock: {
        now: () => scheduler.now + machine.wallOffsetMs,
        elapsed: () => scheduler.now * this.clockRate + machine.elapsedOffsetMs,
        after: (ms, callback) => this.#after(run, ms, callback),
      },
      log: {
        info: log,
        warn: log,
        error: (fields, message) => {
          log(fields, message)
          if (/two histories/.test(message)) this.splitsFound++
          if (fields.cause && !/disk/.test(fields.cause)) this.internalErrors.push(fields.cause)
        },
      },
    })
    const { drive, savedMark: mark } = machine
    // As a node does with its stamp, it takes the files for its own only once its doubt is durable.
    run.member.checkDisk({ mark, mayBeCopy: drive.isCopy }).then(
      () => Object.assign(drive, { isCopy: false }),
      () => {},
    )
    if (this.runsUpkeep) run.member.start()
    else if (drive.isCopy) this.#after(run, 1, () => run.member.arrive().catch(() => {}))
  }

  crash(machine) {
    const { run } = machine
    if (!run) return
    Object.assign(machine, { run: undefined, wakesAt: 0 })
    machine.drive.crash()
    for (const tell of run.onCrash) tell()
    for (const other of this.machines)
      if (!this.cuts.has(`${machine.host}>${other.host}`) && !this.byId.get(machine.id).duplicate)
        other.run?.member.noteHangUp(machine.id)
  }

  #after(run, ms, callback) {
    const { machine } = run
    let cancel
    const fire = () => {
      if (machine.run !== run) return
      if (machine.wakesAt > this.scheduler.now)
        cancel = this.scheduler.after(machine.wakesAt - this.scheduler.now, fire)
      else callback()
    }
    cancel = this.scheduler.after(ms, fire)
    return () => cancel()
  }

  #machineOf(id, from) {
    const original = this.byId.get(id)
    return original?.duplicate ? this.route(from, original) : original
  }

  #request(asker, target, request) {
    if (asker.machine.run !== asker) return NEVER()
    return new Promise((resolve, reject) => {
      const server = target?.run
      const reset = () => this.#after(asker, 1, () => reject(RESET))
      if (!server) return reset()
      server.onCrash.add(reset)
      let arrived
      const serve = async () => {
        // Once it is answered, the asker may reuse its buffers, which a late duplicate must not show.
        const { stage } = request.bundle?.parts[0] ?? request
        arrived ??= stage ? Request.decode(Request.encode(request)) : request
        for (const kind of ['bundle', 'checkpoint', 'resume', 'discard']) if (request[kind]) this.note(kind)
        this.trace?.(`${this.scheduler.now} ${asker.machine.host}>${target.host} ${describe(request)}`)
        this.onMessage(asker.machine, target, arrived)
        if (target.run !== server) return
        server.member.noteHello(asker.machine.id, asker.machine.hello)
        const response = await server.member.handle(asker.machine.id, this.#copy(Request, arrived))
        if (target.run !== server) return
        if (response.refusal)
          this.trace?.(`${this.scheduler.now} ${target.id} refuses: ${response.refusal.detail}`)
        this.#send(server, asker, [Response, response], reset, () => {
          server.onCrash.delete(reset)
          // On a real connection, the two ends' `hello` goes ahead of all else.
          asker.member.noteHello(target.id, target.hello)
          resolve(this.#copy(Response, response))
        })
      }
      this.#send(asker, server, [Request, request], reset, serve)
    })
  }

  #send(from, to, [type, message], reset, deliver) {
    const lines = [from.machine.uplink, to.machine.downlink].filter(Boolean)
    const bytes = lines.length > 0 ? type.encode(message).length : 0
    const cross = ([line, ...rest]) =>
      line ? line.carry(bytes, () => cross(rest)) : this.#weather(from, to, reset, deliver)
    cross(lines)
  }

  #weather(from, to, reset, deliver) {
    const { chance, weather } = this
    const isCut = this.cuts.size > 0 && this.cuts.has(`${from.machine.host}>${to.machine.host}`)
    if (isCut || chance.oneIn(weather.loss)) {
      if (!isCut) this.note('lost message')
      // A connection breaks either with a reset or in silence.
      if (weather === CALM || !chance.oneIn(3)) reset()
      return
    }
    const delayMs = () =>
      chance.below(chance.oneIn(weather.lateness) ? chance.pick([50, 500, 30_000]) : weather.messageMs)
    this.#after(to, delayMs(), deliver)
    if (!chance.oneIn(weather.duplication)) return
    this.note('duplicated message')
    this.#after(to, delayMs() + chance.below(100), deliver)
  }

  #copy(type, message) {
    return this.encodesMessages ? type.decode(type.encode(message)) : message
  }
}

const RESET = new Error('connection reset')

function describe({ id, storeId, mark, ...rest }) {
  return JSON.stringify(rest, (key, value) => {
    if (value?.objectId && value.holdings)
      return `${value.objectId.slice(0, 4)}#${value.step} ${value.state} ${value.writeId.slice(0, 4)}`
    if (key === 'json') return JSON.parse(value).epoch
    if (key === 'signature') return undefined
    if (key === 'bytes') return (value.data ?? value).length
    return /^[0-9a-f]{32}$/.test(value) ? value.slice(key === 'holder' ? -4 : 0).slice(0, 4) : value
  })
}
