export const failure = (code) => Object.assign(new Error(code), { code })

const MAX_SPLIT_PATHS = 2000
const splitPaths = new Map()
let [lastPath, lastNames] = []

/** The result is shared, and must not be changed. */
export function namesOf(path) {
  // One call of the file system asks about its path several times.
  if (path === lastPath) return lastNames
  const text = String(path)
  lastPath = path
  lastNames = splitPaths.get(text)
  if (lastNames) return lastNames
  if (splitPaths.size === MAX_SPLIT_PATHS) splitPaths.clear()
  lastNames = text.split(/[\\/]/).filter(Boolean)
  splitPaths.set(text, lastNames)
  return lastNames
}

const EMPTY = Buffer.alloc(0)
/** Changes in these folders do not count as revisions. */
const HIDDEN = ['home', '.rwmesh']

/**
 * The twin of a laptop's file system, in memory. Inode numbers count up, and times come from the virtual clock in steps of
 * `tickMs`, so a seed gives the same of both on every machine. It keeps all that was written: a kill is no power cut.
 */
export class Volume {
  /** Counts the changes that the user can see. */
  revision = 0
  #inodes = 0

  /** Without `keepsModes`, it is like exFAT: all is open and executable, and a change of mode has no effect. */
  constructor(now, { tickMs, umask, keepsModes }) {
    Object.assign(this, { umask, keepsModes })
    this.tickMs = tickMs
    this.now = () => Math.floor(now() / tickMs) * tickMs
    this.root = this.#inode('folder')
  }

  find(path) {
    const { folder, name } = this.#locate(path)
    return folder.entries.get(name)
  }

  /** Like `find`, but it also gives nothing if a folder on the way is missing. */
  peek(path) {
    let inode = this.root
    for (const name of namesOf(path)) inode = inode?.entries?.get(name)
    return inode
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
    for (const { folder, name } of inode.links) this.#tell(folder, name)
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
      inode.isHidden = folder.isHidden || HIDDEN.includes(name)
      inode.ctimeMs = this.now()
    } else folder.entries.delete(name)
    folder.ctimeMs = this.now()
    this.#tell(folder, name)
  }

  #tell(folder, name) {
    if (!folder.isHidden) this.revision++
    folder.onEvent?.(name)
  }

  #locate(path) {
    const names = namesOf(path)
    let folder = this.root
    for (let at = 0; at < names.length - 1; at++) {
      folder = folder.entries.get(names[at])
      if (!folder?.entries) throw failure(folder ? 'ENOTDIR' : 'ENOENT')
    }
    return { folder, name: names[names.length - 1] }
  }

  #inode(kind) {
    const now = this.now()
    const entries = kind === 'folder' ? new Map() : undefined
    return {
      kind,
      ino: ++this.#inodes,
      mode: 0,
      bytes: EMPTY,
      entries,
      links: [],
      mtimeMs: now,
      ctimeMs: now,
      birthtimeMs: now,
      isHidden: false,
      onEvent: undefined,
    }
  }
}
