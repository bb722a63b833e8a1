const failure = (code) => Object.assign(new Error(code), { code })

function written(bytes, position, chunk) {
  const after = Buffer.alloc(Math.max(bytes.length, chunk.length === 0 ? 0 : position + chunk.length))
  after.set(bytes)
  if (chunk.length > 0) after.set(chunk, position)
  return after
}

function resized(bytes, length) {
  return Buffer.concat([bytes], length)
}

/** The twin of a disk. It keeps the contract of `Disk`, and no more than that. Buffers in it never change. */
export class Drive {
  rows = new Map()
  /** By name: what reads see, what a crash is sure to leave, and the changes between the two. */
  files = new Map()
  isFull = false
  /** Its files were copied one by one, which a node can tell. */
  isCopy = false
  roomBytes = Infinity
  losesNextWrite = false
  #sortedKeys = []
  #commits = []

  constructor(chance) {
    this.chance = chance
  }

  /** `later` runs a step after a delay, unless the machine has crashed by then. */
  open(later) {
    const slowly =
      (step, needsRoom) =>
      (...args) =>
        later(() => {
          if (needsRoom && this.isFull) throw failure('ENOSPC')
          return step(...args)
        })
    return {
      get: (key) => (this.rows.has(key) ? Buffer.from(this.rows.get(key)) : undefined),
      keys: (prefix, from, limit) => this.keys(prefix, from, limit),
      commit: (changes) =>
        new Promise((resolve, reject) => {
          const land = () => {
            // The oldest lands first, whichever delay ends first.
            const oldest = this.#commits.shift()
            if (this.isFull) return oldest.reject(failure('ENOSPC'))
            this.change(oldest.changes)
            oldest.resolve()
          }
          later(land, () => this.#commits.push({ changes, resolve, reject }))
        }),
      read: slowly((name, position, length) => resized(this.#file(name).seen.subarray(position), length)),
      write: slowly((name, position, chunks) => this.#write(name, position, Buffer.concat(chunks)), true),
      truncate: slowly((name, length) => this.#alter(this.#file(name), { length })),
      flush: slowly((name) => {
        const file = this.#file(name)
        Object.assign(file, { durable: file.seen, unflushed: [] })
      }),
      remove: slowly((name) => void this.files.delete(name)),
      hasRoom: async (bytes) => bytes <= this.roomBytes && (!this.isFull || this.chance.oneIn(3)),
      isFull: async () => this.isFull,
    }
  }

  keys(prefix = '', from = prefix, limit = Infinity) {
    const keys = []
    for (
      let at = this.#placeOf(from);
      keys.length < limit && this.#sortedKeys[at]?.startsWith(prefix);
      at++
    ) {
      keys.push(this.#sortedKeys[at])
    }
    return keys
  }

  change(changes) {
    for (const { key, value } of changes) {
      if (value && !this.rows.has(key)) this.#sortedKeys.splice(this.#placeOf(key), 0, key)
      if (value) this.rows.set(key, value)
      else if (this.rows.delete(key)) this.#sortedKeys.splice(this.#placeOf(key), 1)
    }
  }

  /** Some of the commits under way land. Each unflushed change of a file is kept, lost or torn. */
  crash() {
    const { chance } = this
    const landed = this.#commits.splice(0)
    for (const { changes } of landed.slice(0, chance.below(landed.length + 1))) this.change(changes)
    for (const [name, file] of this.files) {
      if (!file.durable && chance.oneIn(2)) this.files.delete(name)
      const kept = file.unflushed.filter(() => !chance.oneIn(2))
      file.seen = file.durable ?? Buffer.alloc(0)
      for (const { position, chunk, length } of kept) {
        // Sectors land in any order, so a torn write may lack its start as well as its end.
        const [from, to] =
          chunk && chance.oneIn(2)
            ? [0, 0].map(() => chance.below(chunk.length + 1)).sort((a, b) => a - b)
            : [0]
        this.#alter(file, { position: position + from, length, chunk: chunk?.subarray(from, to) })
      }
      Object.assign(file, { durable: file.seen, unflushed: [] })
    }
  }

  /** A backup of a stopped machine, file by file. */
  copy() {
    return Object.assign(this.image(), { isCopy: true })
  }

  /** A backup of its blocks, which a node cannot tell from the original. */
  image() {
    const drive = Object.assign(new Drive(this.chance), { isCopy: this.isCopy })
    drive.change([...this.rows].map(([key, value]) => ({ key, value })))
    for (const [name, { seen }] of this.files) drive.files.set(name, { seen, durable: seen, unflushed: [] })
    return drive
  }

  flipBitInFile() {
    const file = this.chance.pick([...this.files.values()])
    if (!file?.seen.length) return
    file.seen = this.#flipped(file.seen)
    if (file.unflushed.length === 0 && file.durable) file.durable = file.seen
  }

  flipBitInRow() {
    const key = this.chance.pick(this.#sortedKeys)
    if (key) this.rows.set(key, this.#flipped(this.rows.get(key)))
  }

  #flipped(bytes) {
    const copy = Buffer.from(bytes)
    copy[this.chance.below(copy.length)] ^= 1 << this.chance.below(8)
    return copy
  }

  #write(name, position, chunk) {
    if (!this.files.has(name))
      this.files.set(name, { seen: Buffer.alloc(0), durable: undefined, unflushed: [] })
    if (this.losesNextWrite && chunk.length > 0) this.losesNextWrite = false
    else this.#alter(this.files.get(name), { position, chunk })
  }

  #alter(file, change) {
    file.seen = change.chunk
      ? written(file.seen, change.position, change.chunk)
      : resized(file.seen, change.length)
    file.unflushed.push(change)
  }

  #file(name) {
    if (!this.files.has(name)) throw failure('ENOENT')
    return this.files.get(name)
  }

  #placeOf(key) {
    let [low, high] = [0, this.#sortedKeys.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (this.#sortedKeys[middle] < key) low = middle + 1
      else high = middle
    }
    return low
  }
}
