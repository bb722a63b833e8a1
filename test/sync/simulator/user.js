import { LARGE_FILE_BYTES } from '../../../dist/node/sync/limits.js'
import { LABEL_BYTES } from './contents.js'
import { Witness } from './witness.js'

const NAMES = ['a', 'b', 'c']
/** For plans in which no folder has the name of a file. */
const FOLDER_NAMES = ['x', 'y']
/** Each user has repositories of their own, under the same names. */
const REPOSITORIES = ['.git', 'bare.git']

/** There are few, so that changes often cross. */
export function freshPath(chance, { hasClashes }, kind) {
  const folders = hasClashes ? NAMES : FOLDER_NAMES
  const name = chance.pick(kind === 'folder' ? folders : NAMES)
  return chance.oneIn(2) ? name : `${chance.pick(folders)}/${name}`
}

/** Works in one laptop's folder, under `top`. */
export class User {
  /** The folder that is on another disk just now. */
  away

  constructor(laptop, scene) {
    const { plan, contents, journal } = scene
    const top = plan.sharing === 'lone' ? `${laptop.name}/` : ''
    Object.assign(this, {
      laptop,
      plan,
      contents,
      journal,
      top,
      volume: laptop.volume,
      chance: laptop.world.chance,
    })
    this.witness = new Witness(this, scene)
    laptop.afterChange = () => this.witness.afterSync()
    laptop.onKill = () => this.witness.afterKill()
  }

  /** The inodes in the folder, by path. */
  entries(folder = '') {
    const found = []
    const walk = ({ entries }, start) => {
      for (const [name, inode] of entries) {
        if (name === '.rwmesh' || REPOSITORIES.includes(name)) continue
        found.push([start + name, inode])
        if (inode.entries) walk(inode, `${start}${name}/`)
      }
    }
    walk(this.volume.get(this.#at(folder)), folder && `${folder}/`)
    return found
  }

  act() {
    const { chance } = this
    if (this.plan.sharing === 'turns') return this.#takeTurn()
    const own = this.entries().filter(([path]) => path.startsWith(this.top) && path !== 'keep')
    const [old, inode] = chance.pick(own) ?? []
    const fresh = (kind) => this.top + freshPath(chance, this.plan, kind)
    const roll = old ? chance.below(100) : 0
    if (roll < 22) this.save(fresh('file'))
    else if (roll < 31) this.togglePrivacy(old)
    else if (roll < 35) inode.kind === 'file' && this.append(old)
    else if (roll < 55) inode.entries || this.save(old)
    else if (roll < 70) this.remove(old)
    else if (roll < 88) this.rename(old, fresh(inode.kind))
    else if (roll < 91) this.create(fresh('folder'), 'folder')
    else if (roll < 94) this.create(fresh('link'), 'link')
    else if (inode.kind === 'file')
      this.#touch('touch', old, roll < 97 ? { mtimeMs: this.volume.now() } : { mode: inode.mode ^ 0o100 })
  }

  /** It prefers a file that somebody else changed last. A rename is to a new name, so that no content comes back to a path. */
  #takeTurn() {
    const { chance, contents, witness } = this
    const mine = [...contents.latest.keys()].filter((path) => path !== 'keep' && witness.isCurrentAt(path))
    const received = mine.filter((path) => contents.changesAt(path).at(-1).actor !== this.laptop.name)
    const unused = () => `${chance.pick(['', '', 'x/'])}${contents.unusedName()}`
    const path = chance.pick(received) ?? (chance.oneIn(3) ? undefined : chance.pick(mine)) ?? unused()
    const roll = witness.view.has(path) ? chance.below(100) : 0
    if (roll < 60) this.save(path)
    else if (roll < 70) this.append(path)
    else if (roll < 85) this.remove(path)
    else this.rename(path, unused())
  }

  togglePrivacy(path) {
    const inode = this.volume.get(this.#at(path))
    const isPrivate = this.volume.isPrivate(inode)
    if (inode.kind === 'link' || (isPrivate && !this.plan.opens)) return
    const mode = isPrivate ? inode.mode | 0o044 : inode.mode & 0o700
    this.#touch(isPrivate ? 'opening' : 'closing', path, { mode })
  }

  /** With `rewrites`, it first changes what is there, near both ends. */
  append(path, rewrites = false) {
    const { contents, volume } = this
    const inode = volume.get(this.#at(path))
    const change = (base, offset) => {
      contents.of(inode.bytes).isDestroyed = true
      volume.write(inode, this.#make(inode, base, offset))
    }
    for (const offset of rewrites ? [10_000, inode.bytes.length - 10_000] : []) change(inode.bytes, offset)
    change(Buffer.concat([inode.bytes, Buffer.alloc(LABEL_BYTES + 1)]), inode.bytes.length)
    this.#note('append', path, `to ${contents.of(inode.bytes)}`)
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
   * disk does. Sync must not delete its files for the others.
   */
  async moveAway(pause) {
    const { volume, chance, laptop, contents } = this
    const [path] =
      chance.pick(this.entries().filter(([each, { entries }]) => entries && each.startsWith(this.top))) ?? []
    if (!path) return
    const [here, there] = [this.#at(path), `/${laptop.name}/elsewhere`]
    this.away = path
    volume.rename(here, there)
    const kind = volume.keepsModes && chance.oneIn(2) ? 'folder' : 'link'
    const standIn = volume.create(here, kind, volume.get(there).mode)
    if (kind === 'folder') standIn.ctimeMs = -Infinity
    else volume.write(standIn, contents.make(laptop.name, Buffer.alloc(LABEL_BYTES), 0))
    this.#note('move to another disk', path, `leaves a ${kind}`)
    await pause()
    this.remove(path)
    volume.rename(there, here)
    this.away = undefined
    this.#note('move back', path)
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
        : Buffer.alloc(chance.pick(this.plan.sizes))
    const [before, bytes] = [
      contents.of(old.bytes),
      this.#make(old, base, chance.below(base.length - LABEL_BYTES)),
    ]
    before.isDestroyed = true
    if (chance.oneIn(2)) volume.write(old, bytes)
    else {
      volume.write(volume.create(this.#at(`${path}.tmp`), 'file', old.mode & 0o666), bytes)
      volume.rename(this.#at(`${path}.tmp`), this.#at(path))
    }
    this.#note('edit', path, `from ${before} to ${contents.of(bytes)}`)
  }

  create(path, kind, fileSize = this.chance.pick(this.plan.sizes)) {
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
    this.#note(`new ${isPrivate ? 'private ' : ''}${kind}`, path, this.contents.of(inode.bytes))
  }

  remove(path) {
    const inode = this.volume.find(this.#at(path))
    if (!inode) return
    for (const name of [...(inode.entries?.keys() ?? [])]) this.remove(`${path}/${name}`)
    const content = this.contents.of(inode.bytes)
    if (content) content.isDestroyed = true
    this.volume.remove(this.#at(path))
    this.#note('deletion', path, content)
  }

  rename(from, to) {
    if (`${from}/`.startsWith(`${to}/`) || to.startsWith(`${from}/`) || !this.#makeWay(to)) return
    this.remove(to)
    this.volume.rename(this.#at(from), this.#at(to))
    this.#note('rename', [from, to])
  }

  #touch(what, path, fields) {
    const inode = this.volume.get(this.#at(path))
    this.volume.alter(inode, fields)
    this.contents.of(inode.bytes)?.repeatedBy.push(this.laptop.name)
    this.contents.noteWriter(this.laptop.name, path)
    this.#note(what, path)
  }

  #make(inode, base, offset) {
    const bytes = this.contents.make(this.laptop.name, base, offset)
    this.contents.of(bytes).isSecret = this.volume.isPrivate(inode)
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

  /** Call once the change is made. */
  #note(what, paths, detail = '') {
    this.journal.note(`user's ${what}`, this.laptop.name, `${detail}`, paths)
    this.witness.afterUser()
  }
}
