export const exists = (version) => version?.kind === 'content'

export function infoOf({ name, version, bytes, modified, attributes }, unsettled = false) {
  return { name, version, size: bytes.length, modified, unsettled, ...(attributes && { attributes }) }
}

/** What the peers of a twin world hold between them: every version of every name, and the writes that are still open. */
export class TwinObjects {
  /** By name, oldest first. */
  #versions = new Map()
  /** All versions, in the order of their commits. A cursor is a place in it. */
  #log = []
  /** By name. */
  #open = new Map()
  #bodies = 0

  constructor(world) {
    this.world = world
  }

  get names() {
    return [...new Set([...this.#versions.keys(), ...this.#open.keys()])]
  }

  versionsOf(name) {
    return this.#versions.get(name) ?? []
  }

  latest(name) {
    return this.#versions.get(name)?.at(-1)
  }

  newBodyId() {
    return `body${++this.#bodies}`
  }

  append(name, fields) {
    const before = this.versionsOf(name)
    const version = { ...fields, name, version: before.length + 1 }
    this.#versions.set(name, [...before, version])
    this.#log.push(version)
    this.world.tellNews()
    return version
  }

  /**
   * Notes a write that its member may never finish. The next operation on one of its names ends it, or else the peers'
   * upkeep does. One that `isDecided`, as the second half of a move is, always takes effect.
   */
  leaveOpen(names, commit, { isDecided }) {
    const { scheduler, chance } = this.world
    const write = { names, commit, isDecided }
    for (const name of names) this.#open.set(name, write)
    const upkeep = () => {
      if (this.#open.get(names[0]) !== write) return
      if (this.world.machines.some((machine) => this.world.hasQuorum(machine, 'write'))) this.#end(write)
      else scheduler.after(5000, upkeep)
    }
    scheduler.after(100 + chance.below(chance.pick([1000, 20_000])), upkeep)
  }

  isOpen(name) {
    return this.#open.has(name)
  }

  /** Makes the second half of a move, if one is due. */
  finish(name) {
    const write = this.#open.get(name)
    if (write?.isDecided) this.#end(write)
  }

  /** The latest version, once no write is open. */
  settled(name) {
    while (this.#open.has(name)) this.#end(this.#open.get(name))
    return this.latest(name)
  }

  hasNews(cursor) {
    return Number(cursor) < this.#log.length
  }

  /** Like the real feed, it skips versions that were replaced, comes in any order, and may repeat itself or stop short. */
  pageAfter(cursor) {
    const { chance, weather } = this.world
    const [start, { length }] = [Number(cursor), this.#log]
    const end =
      start < length && chance.oneIn(weather.disorder) ? start + chance.below(length - start) : length
    const shown = new Map(this.#log.slice(start, end).map((version) => [version.name, version]))
    if (end > 0 && chance.oneIn(weather.disorder)) {
      const repeated = this.#log[chance.below(end)]
      if (!shown.has(repeated.name)) shown.set(repeated.name, repeated)
    }
    const entries = chance.shuffled([...shown.values()]).map(entryOf)
    return { entries, cursor: String(end), complete: end === length }
  }

  #end(write) {
    for (const name of write.names) this.#open.delete(name)
    if (!write.isDecided && this.world.chance.oneIn(2)) return
    const committed = write.commit()
    if (committed && !write.isDecided)
      this.world.onNote('late commit', 'store', `${committed.name} v${committed.version}`)
  }
}

function entryOf(found) {
  const { name, version, bodyId, attributes } = found
  const id = Buffer.from(name).toString('hex')
  if (exists(found)) return { id, version, object: { bodyId, ...infoOf(found) } }
  return { id, version, ...(attributes && { attributes }) }
}
