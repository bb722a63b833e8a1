import { hash } from 'node:crypto'
import { LARGE_FILE_BYTES } from '../../../dist/node/sync/limits.js'

const NAMES = ['a', 'b', 'c']
const LABEL_BYTES = 8

const digests = new WeakMap()

function digestOf(bytes) {
  if (!digests.has(bytes)) digests.set(bytes, hash('sha1', bytes))
  return digests.get(bytes)
}

/** Every content that a user has written, each with a label of its own, and which of them a user has since destroyed. */
export class Contents {
  labels = new Map()
  destroyed = new Set()

  /** `base`, with a new label written into it. */
  make(base, offset) {
    const label = `#${this.labels.size}`
    const bytes = Buffer.from(base)
    bytes.write(label.padEnd(LABEL_BYTES), offset)
    this.labels.set(digestOf(bytes), label)
    return bytes
  }

  labelOf(bytes) {
    return this.labels.get(digestOf(bytes))
  }
}

/** Works in one laptop's folder, under `top`, with few names and sizes so that changes often cross. */
export class User {
  constructor(laptop, contents, { top, sizes }) {
    Object.assign(this, { laptop, contents, top, sizes, volume: laptop.volume, chance: laptop.world.chance })
  }

  /** The inodes in the folder, by path. */
  entries(folder = '') {
    return this.volume
      .list(this.#at(folder))
      .filter((name) => name !== '.rwmesh')
      .flatMap((name) => {
        const path = folder === '' ? name : `${folder}/${name}`
        const inode = this.volume.get(this.#at(path))
        return [[path, inode], ...(inode.entries ? this.entries(path) : [])]
      })
  }

  act() {
    const { chance } = this
    const own = this.entries().filter(([path]) => path.startsWith(this.top) && path !== 'keep')
    const [old, inode] = chance.pick(own) ?? []
    const fresh = this.top + Array.from({ length: 1 + chance.below(2) }, () => chance.pick(NAMES)).join('/')
    const roll = old ? chance.below(100) : 0
    if (roll < 25) this.save(fresh)
    else if (roll < 55) inode.entries || this.save(old)
    else if (roll < 70) this.remove(old)
    else if (roll < 88) this.rename(old, fresh)
    else if (roll < 91) this.create(fresh, 'folder')
    else if (roll < 94) this.create(fresh, 'link')
    else if (inode.kind === 'file') {
      this.#note('touch', old)
      this.volume.alter(inode, roll < 97 ? { mtimeMs: this.volume.now() } : { mode: inode.mode ^ 0o111 })
    }
  }

  /** In place or, as many editors do, by way of a temporary file. */
  save(path) {
    const { chance, contents, volume } = this
    if (!this.#makeWay(path)) return
    const old = volume.find(this.#at(path))
    if (old?.kind !== 'file') return this.create(path, 'file')
    const base =
      old.bytes.length > LARGE_FILE_BYTES || chance.oneIn(2)
        ? old.bytes
        : Buffer.alloc(chance.pick(this.sizes))
    const bytes = contents.make(base, chance.below(base.length - LABEL_BYTES))
    this.#note('edit', `${path} from ${contents.labelOf(old.bytes)} to ${contents.labelOf(bytes)}`)
    contents.destroyed.add(contents.labelOf(old.bytes))
    if (chance.oneIn(2)) return volume.write(old, bytes)
    volume.write(volume.create(this.#at(`${path}.tmp`), 'file'), bytes)
    volume.rename(this.#at(`${path}.tmp`), this.#at(path))
  }

  create(path, kind) {
    if (!this.#makeWay(path)) return
    this.remove(path)
    const inode = this.volume.create(this.#at(path), kind)
    const size = kind === 'link' ? LABEL_BYTES : this.chance.pick(this.sizes)
    if (kind !== 'folder') this.volume.write(inode, this.contents.make(Buffer.alloc(size), 0))
    this.#note(`new ${kind}`, `${path} ${this.contents.labelOf(inode.bytes) ?? ''}`)
  }

  remove(path) {
    const inode = this.volume.find(this.#at(path))
    if (!inode) return
    for (const name of [...(inode.entries?.keys() ?? [])]) this.remove(`${path}/${name}`)
    this.#note('deletion', `${path} ${this.contents.labelOf(inode.bytes) ?? ''}`)
    this.contents.destroyed.add(this.contents.labelOf(inode.bytes))
    this.volume.remove(this.#at(path))
  }

  rename(from, to) {
    if (`${from}/`.startsWith(`${to}/`) || to.startsWith(`${from}/`) || !this.#makeWay(to)) return
    this.remove(to)
    this.#note('rename', `${from} to ${to}`)
    this.volume.rename(this.#at(from), this.#at(to))
  }

  /** Makes the folders above the path. Gives false if a file is in the way. */
  #makeWay(path) {
    for (let end = path.indexOf('/'); end !== -1; end = path.indexOf('/', end + 1)) {
      const folder = this.#at(path.slice(0, end))
      if (!(this.volume.find(folder) ?? this.volume.create(folder, 'folder')).entries) return false
    }
    return true
  }

  #at(path) {
    return `${this.laptop.directory}/${path}`
  }

  #note(what, detail) {
    this.laptop.world.note(`user's ${what}`, `on ${this.laptop.name}: ${detail}`)
  }
}
