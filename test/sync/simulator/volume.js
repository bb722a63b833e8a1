export const failure = (code) => Object.assign(new Error(code), { code })

export const namesOf = (path) => String(path).split(/[\\/]/).filter(Boolean)

/**
 * The twin of a laptop's file system, in memory. Inode numbers count up, and times come from the virtual clock in steps of
 * `tickMs`, so a seed gives the same of both on every machine. It keeps all that was written: a kill is no power cut.
 */
export class Volume {
  #inodes = 0

  /** Without `keepsModes`, it is like exFAT: all is open and executable, and a change of mode has no effect. */
  constructor(now, { tickMs, umask, keepsModes }) {
    Object.assign(this, { umask, keepsModes })
    this.now = () => Math.floor(now() / tickMs) * tickMs
    this.root = this.#inode('folder')
  }

  find(path) {
    const { folder, name } = this.#locate(path)
    return folder.entries.get(name)
  }

  get(path) {
    const inode = this.find(path)
    if (!inode) throw failure('ENOENT')
    return inode
  }

  /** In the order of their creation, since a real disk's order is not sorted either. */
  list(path) {
    const { entries } = this.get(path)
    if (!entries) throw failure('ENOTDIR')
    return [...entries.keys()]
  }

  /** Takes the umask off `mode`. */
  create(path, kind, mode = kind === 'file' ? 0o666 : 0o777) {
    return this.link(Object.assign(this.#inode(kind), { mode: mode & ~this.umask }), path)
  }

  link(inode, path) {
    if (this.find(path)) throw failure('EEXIST')
    this.#enter(path, inode)
    return inode
  }

  remove(path) {
    if (this.get(path).entries?.size > 0) throw failure('ENOTEMPTY')
    this.#enter(path, undefined)
  }

  rename(from, to) {
    const [inode, old] = [this.get(from), this.find(to)]
    if (old && !old.entries !== !inode.entries) throw failure(old.entries ? 'EISDIR' : 'ENOTDIR')
    if (old?.entries?.size > 0) throw failure('ENOTEMPTY')
    this.#enter(from, undefined)
    this.#enter(to, inode)
  }

  swap(one, other) {
    const [first, second] = [this.get(one), this.get(other)]
    this.#enter(one, second)
    this.#enter(other, first)
  }

  /** A buffer in an inode never changes: new content is a new buffer. */
  write(inode, bytes) {
    this.alter(inode, { bytes, mtimeMs: this.now() })
  }

  modeOf(inode) {
    return this.keepsModes ? inode.mode : 0o777
  }

  isPrivate(inode) {
    return inode.kind !== 'link' && (this.modeOf(inode) & 0o077) === 0
  }

  alter(inode, fields) {
    Object.assign(inode, fields, { ctimeMs: this.now() })
    for (const { folder, name } of inode.links) folder.onEvent?.(name)
  }

  #enter(path, inode) {
    const { folder, name } = this.#locate(path)
    const old = folder.entries.get(name)
    if (old) {
      old.links = old.links.filter((link) => link.folder !== folder || link.name !== name)
      old.ctimeMs = this.now()
    }
    if (inode) {
      folder.entries.set(name, inode)
      inode.links.push({ folder, name })
      inode.ctimeMs = this.now()
    } else folder.entries.delete(name)
    folder.ctimeMs = this.now()
    folder.onEvent?.(name)
  }

  #locate(path) {
    const names = namesOf(path)
    const name = names.pop()
    let folder = this.root
    for (const each of names) {
      folder = folder.entries.get(each)
      if (!folder?.entries) throw failure(folder ? 'ENOTDIR' : 'ENOENT')
    }
    return { folder, name }
  }

  #inode(kind) {
    const now = this.now()
    const times = { mtimeMs: now, ctimeMs: now, birthtimeMs: now }
    const entries = kind === 'folder' ? new Map() : undefined
    return { kind, ino: ++this.#inodes, bytes: Buffer.alloc(0), entries, links: [], ...times }
  }
}
