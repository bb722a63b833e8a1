import { hash } from 'node:crypto'
import { LARGE_FILE_BYTES } from '../../../dist/node/sync/limits.js'

const NAMES = ['a', 'b', 'c']
const LABEL_BYTES = 8
/** Each user has repositories of their own, under the same names. */
const REPOSITORIES = ['.git', 'bare.git']

const digests = new WeakMap()

function digestOf(bytes) {
  if (!digests.has(bytes)) digests.set(bytes, hash('sha1', bytes))
  return digests.get(bytes)
}

/** Every content that a user has written, each with a label of its own, and which of them a user has since destroyed. */
export class Contents {
  labels = new Map()
  destroyed = new Set()
  /** Those that were written into a private file. */
  secrets = new Set()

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
  constructor(laptop, contents, { top, sizes, opens }) {
    Object.assign(this, {
      laptop,
      contents,
      top,
      sizes,
      opens,
      volume: laptop.volume,
      chance: laptop.world.chance,
    })
  }

  /** The inodes in the folder, by path. */
  entries(folder = '') {
    return this.volume
      .list(this.#at(folder))
      .filter((name) => name !== '.rwmesh' && !REPOSITORIES.includes(name))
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
    if (roll < 22) this.save(fresh)
    else if (roll < 31) this.togglePrivacy(old)
    else if (roll < 35) inode.kind === 'file' && this.append(old)
    else if (roll < 55) inode.entries || this.save(old)
    else if (roll < 70) this.remove(old)
    else if (roll < 88) this.rename(old, fresh)
    else if (roll < 91) this.create(fresh, 'folder')
    else if (roll < 94) this.create(fresh, 'link')
    else if (inode.kind === 'file') {
      this.#note('touch', old)
      this.volume.alter(inode, roll < 97 ? { mtimeMs: this.volume.now() } : { mode: inode.mode ^ 0o100 })
    }
  }

  togglePrivacy(path) {
    const inode = this.volume.get(this.#at(path))
    const isPrivate = this.volume.isPrivate(inode)
    if (inode.kind === 'link' || (isPrivate && !this.opens)) return
    this.#note(isPrivate ? 'opening' : 'closing', path)
    this.volume.alter(inode, { mode: isPrivate ? inode.mode | 0o044 : inode.mode & 0o700 })
  }

  /** With `rewrites`, it first changes what is there, near both ends. */
  append(path, rewrites = false) {
    const { contents, volume } = this
    const inode = volume.get(this.#at(path))
    const change = (base, offset) => {
      contents.destroyed.add(contents.labelOf(inode.bytes))
      volume.write(inode, this.#make(inode, base, offset))
    }
    for (const offset of rewrites ? [10_000, inode.bytes.length - 10_000] : []) change(inode.bytes, offset)
    change(Buffer.concat([inode.bytes, Buffer.alloc(LABEL_BYTES + 1)]), inode.bytes.length)
    this.#note('append', `${path} to ${contents.labelOf(inode.bytes)}`)
  }

  makeRepositories() {
    for (const name of REPOSITORIES) {
      for (const folder of ['', '/objects', '/refs']) this.volume.create(this.#at(name + folder), 'folder')
      this.volume.write(this.volume.create(this.#at(`${name}/HEAD`), 'file'), Buffer.from(this.laptop.name))
    }
    this.repositories = this.#describeRepositories()
  }

  hasOwnRepositories() {
    return this.repositories === undefined || this.repositories === this.#describeRepositories()
  }

  /**
   * Moves a folder to another disk for the time of `pause`. It leaves a link, or the old, empty folder that an unmounted
   * disk does. `away` then has the files, which sync must not delete for the others.
   */
  async moveAway(pause) {
    const { volume, chance, laptop, contents } = this
    const [path] =
      chance.pick(this.entries().filter(([each, { entries }]) => entries && each.startsWith(this.top))) ?? []
    if (!path) return
    const [here, there] = [this.#at(path), `/${laptop.name}/elsewhere`]
    this.away = this.entries(path).flatMap(([each, { entries }]) => (entries ? [] : each))
    this.#note('move to another disk', path)
    volume.rename(here, there)
    const kind = volume.keepsModes && chance.oneIn(2) ? 'folder' : 'link'
    const standIn = volume.create(here, kind, volume.get(there).mode)
    if (kind === 'folder') standIn.ctimeMs = -Infinity
    else volume.write(standIn, contents.make(Buffer.alloc(LABEL_BYTES), 0))
    await pause()
    this.away = undefined
    this.remove(path)
    volume.rename(there, here)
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
    const bytes = this.#make(old, base, chance.below(base.length - LABEL_BYTES))
    this.#note('edit', `${path} from ${contents.labelOf(old.bytes)} to ${contents.labelOf(bytes)}`)
    contents.destroyed.add(contents.labelOf(old.bytes))
    if (chance.oneIn(2)) return volume.write(old, bytes)
    volume.write(volume.create(this.#at(`${path}.tmp`), 'file', old.mode & 0o666), bytes)
    volume.rename(this.#at(`${path}.tmp`), this.#at(path))
  }

  create(path, kind, fileSize = this.chance.pick(this.sizes)) {
    if (!this.#makeWay(path)) return
    this.remove(path)
    const isPrivate = kind !== 'link' && path !== 'keep' && this.chance.oneIn(4)
    const inode = this.volume.create(
      this.#at(path),
      kind,
      isPrivate ? (kind === 'file' ? 0o600 : 0o700) : undefined,
    )
    const size = kind === 'link' ? LABEL_BYTES : fileSize
    if (kind !== 'folder') this.volume.write(inode, this.#make(inode, Buffer.alloc(size), 0))
    this.#note(
      `new ${isPrivate ? 'private ' : ''}${kind}`,
      `${path} ${this.contents.labelOf(inode.bytes) ?? ''}`,
    )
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

  #make(inode, base, offset) {
    const bytes = this.contents.make(base, offset)
    if (this.volume.isPrivate(inode)) this.contents.secrets.add(this.contents.labelOf(bytes))
    return bytes
  }

  #describeRepositories() {
    return REPOSITORIES.flatMap((name) =>
      this.entries(name).map(([path, { bytes }]) => `${path} ${bytes}`),
    ).join()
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
