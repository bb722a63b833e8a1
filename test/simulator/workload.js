const CLEAN_FAILURES = /^(TooFewPeers|Busy|NotFound|VersionConflict|Abort|OutcomeUnknown|Damaged)Error$/
const text = (bytes) => Buffer.from(bytes).toString('latin1')

/** Resolves with the error, if there is one. A crash of the machine counts as an unknown outcome. */
export async function errorOf(run, work) {
  let onCrash
  const error = await new Promise((resolve) => {
    onCrash = () => resolve(Object.assign(new Error('crashed'), { name: 'OutcomeUnknownError' }))
    run.onCrash.add(onCrash)
    work.then(() => resolve(undefined), resolve)
  })
  run.onCrash.delete(onCrash)
  return error
}

/** Throws the error unless the plan's faults account for it. */
export function checkClean(error, plan) {
  if (plan.mustSucceed && !/^(NotFound|VersionConflict|Abort)Error$/.test(error.name)) throw error
  // A member that was revoked is refused, and so is a newcomer by peers that it cannot prove itself to yet.
  if (error.name === 'NotAllowedError' && plan.fleetChanges) return
  if (/is split/.test(error.message)) throw error
  const mayLackSymbols = plan.badSlots.length > 0 || plan.hasReplaced
  if (!CLEAN_FAILURES.test(error.name) || (error.name === 'DamagedError' && !mayLackSymbols)) throw error
}

/** Runs operations as users would, and keeps what they saw as events for the linearizability check. */
export class Workload {
  events = []
  /** Contents known to have been some version: `{name, version, content}`. */
  known = []
  #moment = 0
  #lastWritten
  /** By name: the latest version that a write has reported. */
  #latest = {}

  constructor(world, plan) {
    Object.assign(this, { world, plan, chance: world.chance })
    this.stripeBytes = plan.code.k * plan.blockBytes
  }

  async runRandom() {
    const { world, plan, chance } = this
    let left = plan.operationCount
    const work = async () => {
      while (left > 0) {
        const machine = chance.pick(world.machines.filter(({ role }) => role !== 'storage'))
        if (machine.run && machine.wakesAt <= world.scheduler.now) {
          const kind = left-- > plan.operationCount - 2 ? 'put' : chance.pick(plan.operations)
          // Mostly a name in use, or most operations would find nothing.
          const name = (chance.oneIn(3) ? undefined : this.#lastWritten) ?? chance.pick(plan.names)
          // Operations that begin at one instant share messages.
          const names = chance.oneIn(6) ? plan.names : [name]
          await Promise.all(names.map((each) => this.#runAndRepeat(machine, kind, each)))
        }
        await world.scheduler.sleep(chance.below(machine.run ? chance.pick(plan.pausesMs) : 2000))
      }
    }
    await Promise.all(Array.from({ length: plan.workers }, work))
  }

  /** On a slow line, a user whose write was interrupted runs it again, perhaps on a file that has changed since. */
  async #runAndRepeat(machine, kind, name) {
    const { world, plan, chance } = this
    const draft = {}
    let error = await this.run(machine, kind, name, { mayAbort: true, draft })
    for (let tries = 0; error && plan.lines && draft.content !== undefined && tries < 3; tries++) {
      await world.scheduler.sleep(chance.below(chance.pick([100, 10_000, 300_000])))
      if (!machine.run || machine.wakesAt > world.scheduler.now) continue
      const at = chance.below(draft.content.length + 1)
      const { content } = draft
      draft.content = chance.pick([
        content,
        content,
        content.slice(0, at),
        `${content.slice(0, at)}?${content.slice(at + 1)}`,
      ])
      error = await this.run(machine, kind, name, { mayAbort: true, draft })
    }
  }

  /** Resolves with the error, if there is one. A write takes its content from `draft`, or leaves it there. */
  async run(machine, kind, name, { mayAbort = false, draft = {}, past = this.chance.pick(this.known) } = {}) {
    const { world, chance, plan } = this
    const { run } = machine
    const stop = new AbortController()
    if (mayAbort && chance.oneIn(plan.lines ? 3 : 25))
      world.scheduler.after(chance.below(plan.lines ? 8000 : 40), () => stop.abort())
    const call = {
      store: run.member.coordinator,
      name,
      past,
      draft,
      signal: stop.signal,
      start: ++this.#moment,
    }

    world.trace?.(`${world.scheduler.now} ${machine.id} begins ${kind} ${name}`)
    const error = await errorOf(run, this[kind](call))
    world.note(error?.name ?? `${kind} done`, `${machine.id} ${kind} ${name} ${error?.message ?? ''}`)
    if (!error) return undefined
    checkClean(error, plan)
    this.#noteFailure(call, error)
    return error
  }

  put(call) {
    const old = this.known.findLast(({ name }) => name === call.name)?.content ?? ''
    const fresh = text(this.chance.bytes(this.#someLength()))
    // Often much of the old content stays, so that some stripes are skipped.
    call.draft.content ??= this.chance.pick([
      fresh,
      fresh,
      old.slice(0, fresh.length),
      old + fresh.slice(0, 20),
      fresh.slice(0, 3) + old.slice(3),
    ])
    const { content } = call.draft
    return this.#write(call, { kind: 'put', content }, (options) =>
      call.store.put(call.name, this.#sourceOf(content), options),
    )
  }

  patch(call) {
    const length = this.plan.lines ? this.#someLength() : this.chance.below(2 * this.stripeBytes)
    call.draft.offset ??= this.#someLength()
    call.draft.content ??= text(this.chance.bytes(length))
    const { offset, content } = call.draft
    return this.#write(call, { kind: 'patch', content, offset }, (options) =>
      call.store.patch(call.name, this.#sourceOf(content), { ...options, offset }),
    )
  }

  remove(call) {
    return this.#write(call, { kind: 'remove' }, (options) => call.store.remove(call.name, options))
  }

  move(call) {
    const to = this.chance.pick(this.plan.names.filter((name) => name !== call.name))
    return to
      ? this.#write(call, { kind: 'move', to }, (options) => call.store.move(call.name, to, options))
      : this.patch(call)
  }

  restore(call) {
    if (!call.past) return this.put(call)
    const { name, version, content } = call.past
    call.name = name
    return this.#write(call, { kind: 'put', content, isRestore: true }, (options) =>
      call.store.restore(name, { ...options, version }),
    )
  }

  async get(call) {
    const { store, name, signal } = call
    call.isRead = true
    const download = await store.get(name, { signal })
    const { version, unsettled } = download
    this.#saw(call, { name, version, unsettled })
    const content = text(await download.bytes())
    this.#saw(call, { name, version, content, unsettled })
    this.known.push({ name, version, content })
  }

  async stat(call) {
    const { version, size, unsettled } = await call.store.stat(call.name, { signal: call.signal })
    this.#saw(call, { name: call.name, version, size, unsettled })
  }

  async history(call) {
    const { store, name, signal } = call
    const entries = await store.history(name, { strict: true, withAttributes: true, signal })
    const [{ kind, version, size, attributes }] = entries
    const latest = { latest: version, label: attributes?.label ?? '' }
    this.#saw(call, { name, ...latest, ...(kind === 'content' ? { version, size } : { version: 0 }) })
    for (const past of this.known.filter((one) => one.name === name)) {
      const entry = entries.find(({ version }) => version === past.version)
      if (entry && entry.size !== past.content.length)
        throw new Error(`the history of ${name} has a wrong size`)
    }
  }

  /** A range of an earlier version. */
  async old({ store, past, signal }) {
    if (!past) return
    const [offset, length] = [this.chance.below(past.content.length + 1), this.#someLength()]
    const range = this.chance.oneIn(2) ? { offset, length } : { offset: 0, length: past.content.length }
    const download = await store.get(past.name, { ...range, version: past.version, signal })
    if (text(await download.bytes()) !== past.content.slice(range.offset, range.offset + range.length)) {
      throw new Error(`wrong bytes for version ${past.version} of ${past.name}`)
    }
  }

  async list(call) {
    const listed = []
    for await (const object of call.store.list('', { strict: true, signal: call.signal })) listed.push(object)
    for (const name of this.plan.names) {
      const { version = 0, size } = listed.find((object) => object.name === name) ?? {}
      this.#saw(call, { name, version, size })
    }
  }

  async refresh({ store, signal }) {
    this.hasRefreshed = true
    await store.refresh({ all: this.chance.oneIn(2), signal })
  }

  async scrub({ store, signal }) {
    await store.scrub({ repair: true, signal })
  }

  async #write(call, fields, perform) {
    const { name, start, signal } = call
    const lastVersion = this.known.findLast((past) => past.name === name)?.version ?? 0
    const ifVersion = this.chance.pick([
      undefined,
      undefined,
      undefined,
      undefined,
      lastVersion,
      lastVersion,
      0,
    ])
    const options = this.plan.hasLabels ? this.#labelled(call, fields) : { ifVersion }
    call.write = { ...fields, ...options, name, start }
    const { version } = await perform({ ...options, signal })
    if (call.hasFailed) return
    if (fields.to) this.#latest[name]++
    this.#latest[fields.to ?? name] = version
    this.#lastWritten = fields.to ?? name
    this.events.push({ ...call.write, version, end: ++this.#moment })
    if (fields.kind === 'put') this.known.push({ name, version, content: fields.content })
  }

  #labelled({ name, start }, { to }) {
    const guessAt = (each) => this.chance.pick([undefined, this.#latest[each] || 0, this.#latest[each] || 0])
    const labelAs = (what) => (this.chance.oneIn(5) ? undefined : { label: `${what} ${start}` })
    return {
      ifLatest: guessAt(name),
      attributes: labelAs('written'),
      ...(to && { ifTargetLatest: guessAt(to), leavingAttributes: labelAs('left') }),
    }
  }

  #saw({ start, hasFailed }, { unsettled, ...seen }) {
    if (hasFailed) return
    const read = { kind: 'read', ...seen, start, end: ++this.#moment }
    if (!unsettled) return void this.events.push(read)
    // The one exception: it may be older than other reads, though never than an acknowledged write.
    const acknowledged = this.events.filter(
      (event) => event.kind !== 'read' && event.end < start && (event.to ?? event.name) === seen.name,
    )
    this.world.note('unsettled read')
    this.events.push({
      ...read,
      start: 0,
      leastVersion: Math.max(0, ...acknowledged.map(({ version }) => version)),
    })
  }

  /** A refusal is a read too. A write that failed in any other way is left out, so it must never show. */
  #noteFailure(call, { name: error, message, currentVersion }) {
    const name = /"(\w)"/.exec(message)?.[1]
    if (error === 'OutcomeUnknownError' && call.write) this.events.push({ ...call.write, end: Infinity })
    else if (error === 'VersionConflictError') this.#saw(call, { name, version: currentVersion })
    else if (message.startsWith('no object is called'))
      this.#saw(call, { name, version: 0, unsettled: /to settle/.test(message) })
    call.hasFailed = true
  }

  #someLength() {
    const stripes = this.chance.below(this.plan.maxStripes + 1)
    return stripes * this.stripeBytes + (this.chance.oneIn(3) ? 0 : this.chance.below(this.stripeBytes))
  }

  #sourceOf(content) {
    const bytes = Buffer.from(content, 'latin1')
    const cut = this.chance.below(bytes.length + 1)
    const size = this.plan.lines && this.chance.oneIn(2) ? bytes.length : undefined
    return { open: () => [bytes.subarray(0, cut), bytes.subarray(cut)], size }
  }
}
