// Real members and real parcel exchange in simulated time, around folders that are only maps.
import assert from 'node:assert/strict'
import { ParcelExchange } from '../../dist/node/sync/direct/parcels/parcel-exchange.js'
import { LeavingOut } from '../../dist/node/sync/rules/leaving-out.js'
import { Hasher } from '../../dist/node/sync/state/blocks.js'
import { Chance } from '../simulator/chance.js'
import { World } from '../simulator/world.js'

export const MIB = 2 ** 20
/** Long enough for two heartbeats, and for an edit to have waited. */
const MEETING_MS = 20_000
const NAMES = ['ann', 'bob', 'cat', 'box', 'dan']

const hashOf = (bytes) => new Hasher().update(bytes).digest().hash
export const noise = (length, seed = 1) => Buffer.alloc(length, `${seed}: the text of a secret file. `)

/** A `SharedFolder` in which the edit with the higher count wins. */
export class MapFolder {
  isSharing = true
  /** By name: `{ offer, bytes, isStored }`. */
  held = new Map()
  failures = []
  #parcelled = new Map()
  #offers = new Map()
  #fetching = new Set()
  #listeners = new Set()

  constructor(author, prefix, exclude = []) {
    Object.assign(this, { author, prefix })
    this.exclude(exclude)
  }

  exclude(exclude) {
    const sources = { directory: '/no/such/folder', lines: [], ignoresCase: false, isStored: () => false }
    this.leavingOut = new LeavingOut({ ...sources, prefix: this.prefix, exclude })
  }

  /** Without content, it deletes. */
  save(name, content, otherName = '') {
    const bytes = content === undefined ? undefined : Buffer.from(content)
    const count = (this.held.get(name)?.offer.count ?? 0) + 1
    const entry = bytes && { kind: 'file', size: bytes.length, hash: hashOf(bytes), mtimeMs: 1, privacy: '' }
    const { author } = this
    this.#hold(
      { name, writer: author, count, author, seen: '', entry, otherName, replaced: [], losers: [] },
      bytes,
    )
  }

  store() {
    for (const edit of this.held.values()) edit.isStored = true
    this.#notify()
  }

  text = (name) => this.held.get(name)?.bytes?.toString()
  unstored = () => [...this.held.values()].filter(({ isStored }) => !isStored).map(({ offer }) => offer)
  awaits = ({ name, count }) => count > (this.held.get(name)?.offer.count ?? 0)
  withholds = ({ name }) => this.withheld === name
  isStored = (offer) => !this.awaits(offer) && this.held.get(offer.name).isStored === true
  membersWith = () => []
  digestOf() {}

  noteParcels(holder, offers) {
    this.#parcelled.set(holder, offers)
  }

  /** By name, for the unstored edits. */
  get parcelsAt() {
    const holdersOf = ({ name, count }) =>
      [...this.#parcelled]
        .filter(([, offers]) => offers.some((each) => each.name === name && each.count === count))
        .map(([holder]) => holder)
        .sort()
    return Object.fromEntries(
      this.unstored()
        .map((offer) => [offer.name, holdersOf(offer)])
        .filter(([, { length }]) => length > 0),
    )
  }

  openContent(hash) {
    const [name] = [...this.held].find(([, { offer }]) => offer.entry?.hash === hash) ?? []
    const read = async (offset, length) => this.held.get(name).bytes.subarray(offset, offset + length)
    return name && { read, async close() {} }
  }

  onChange(listener) {
    this.#listeners.add(listener)
    return () => this.#listeners.delete(listener)
  }

  consider(source, offer) {
    this.#offers.set(offer, source)
    queueMicrotask(() => this.#take(offer))
  }

  withdraw(source) {
    for (const [offer, each] of this.#offers) if (each === source) this.#offers.delete(offer)
  }

  async #take(offer) {
    const source = this.#offers.get(offer)
    const isBest = ![...this.#offers.keys()].some(
      ({ name, count }) => name === offer.name && count > offer.count,
    )
    if (!source || !isBest || !this.awaits(offer) || this.#fetching.has(offer)) return
    if (!offer.entry) return this.#hold(offer)
    const [left, chunks] = [this.partial ?? Buffer.alloc(0), []]
    const partial = { read: async (offset, length) => left.subarray(offset, offset + length) }
    const wanted = { ...offer.entry, partial, signal: new AbortController().signal, onProgress() {} }
    this.#fetching.add(offer)
    try {
      for await (const chunk of source.read(wanted)) chunks.push(chunk)
      // Unlike a real folder, it does not check the hash, so that the tests see what a parcel lets through.
      if (this.awaits(offer)) this.#hold(offer, Buffer.concat(chunks))
    } catch (error) {
      assert.equal(error.name, 'StaleError', error.stack)
      this.failures.push(error.message)
      this.partial = Buffer.concat(chunks)
    } finally {
      this.#fetching.delete(offer)
    }
  }

  #hold(offer, bytes) {
    this.held.set(offer.name, { offer, bytes })
    this.#notify()
  }

  #notify() {
    for (const listener of this.#listeners) listener()
  }
}

/**
 * Five peers, of which `box` only stores. Ann and Bob sync `team`, and are on only when the
 * story says so. `sent` has every parcel request, as `{ from, to, kind, question }`.
 */
export async function play(story, { seed = 1, code = { k: 2, r: 3, w: 4, n: 5 } } = {}) {
  const roles = NAMES.map((name) => (name === 'box' ? 'storage' : 'member'))
  const settings = { code, blockBytes: 512, treeFanout: 2, encodesMessages: true }
  const world = await World.found(new Chance(seed), { ...settings, roles })
  const { scheduler, machines } = world
  const team = Object.fromEntries(NAMES.map((name, at) => [name, machines[at]]))
  const [sent, errors] = [[], []]
  world.onMessage = (from, to, request) => {
    const kind = ['listParcels', 'putParcel', 'getParcel', 'releaseParcels', 'card'].find(
      (each) => request[each],
    )
    if (kind) sent.push({ from, to, kind, question: request[kind] })
  }
  for (const machine of machines) {
    world.crash(machine)
    machine.folders = [team.ann, team.bob].includes(machine) ? [new MapFolder(machine.name, 'team')] : []
    machine.folder = machine.folders[0]
    machine.ask = (to, kind, question) => machine.run.member.neighbours.ask(to.id, kind, question)
    machine.parcels = () => machine.drive.keys('parcel/').map((key) => key.slice('parcel/'.length))
    machine.keptBytes = () =>
      [...machine.drive.files.values()].reduce((sum, { seen }) => sum + seen.length, 0)
  }
  world.startUpkeep()

  function start(machine) {
    if (machine.run) return
    world.boot(machine)
    const { run } = machine
    const clock = {
      now: () => scheduler.now + machine.wallOffsetMs,
      elapsed: () => scheduler.now,
      after: (ms, callback) => scheduler.after(ms, () => machine.run === run && callback()),
    }
    const log = { error: (fields) => errors.push(fields) }
    const runtime = { clock, random: world.chance.fill, async yieldTurn() {} }
    const { neighbours } = run.member
    run.parcels = new ParcelExchange({ ...runtime, neighbours, log, folders: () => machine.folders })
    void run.member.checkIn()
  }

  /** Kills all others. */
  function only(...running) {
    for (const machine of machines) if (!running.includes(machine)) world.crash(machine)
    for (const machine of running) start(machine)
  }

  const sleep = (ms = MEETING_MS) => scheduler.sleep(ms)
  const meet = (...running) => Promise.resolve(only(...running)).then(() => sleep())
  const bytesOf = (kind) =>
    sent
      .filter((each) => each.kind === kind)
      .reduce((sum, { question }) => sum + (question.bytes ?? question).length, 0)
  const until = async (check) => {
    while (!check()) await sleep(5)
  }
  await scheduler.run(story({ ...team, world, only, meet, sleep, until, sent, bytesOf }), 3600_000)
  assert.deepEqual([...errors, ...world.internalErrors], [])
}
