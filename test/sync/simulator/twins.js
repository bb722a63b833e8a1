// What the built files under node/ get in place of node:fs, LMDB and the exchange of two files.
// The first name of a path says whose volume it is on. What would run on the thread pool is one event of the scheduler.
import { constants } from 'node:fs'
import { promisify } from 'node:util'
import { failure, namesOf } from './volume.js'

/** By name. */
export const laptops = new Map()

const laptopOf = (target) => target.laptop ?? laptops.get(namesOf(target)[0])

/** `target` is a path or a descriptor, which here is an object. */
const looking =
  (call) =>
  (target, ...rest) =>
    call(laptopOf(target).reachVolume(), target, ...rest)

const changing =
  (what, call) =>
  (target, ...rest) => {
    laptopOf(target).beforeChange(what, target.path ?? String(target), rest[0])
    const result = looking(call)(target, ...rest)
    laptopOf(target).afterChange()
    return result
  }

const promised =
  (call) =>
  (target, ...rest) =>
    laptopOf(target).later(() => call(target, ...rest))

/** Sync uses the functions that take a callback only through `promisify`. */
const promisifiable = (call) =>
  Object.assign(() => unsupported('a callback'), { [promisify.custom]: promised(call) })

function unsupported(what) {
  throw new Error(`the twins of the sync simulator lack ${what}`)
}

class Stats {
  #kind

  constructor(volume, inode) {
    this.#kind = inode.kind
    this.dev = 1
    this.ino = inode.ino
    this.mode = volume.modeOf(inode)
    this.size = inode.bytes.length
    this.nlink = inode.links.length
    this.mtimeMs = inode.mtimeMs
    this.ctimeMs = inode.ctimeMs
    this.birthtimeMs = inode.birthtimeMs
  }

  isFile() {
    return this.#kind === 'file'
  }

  isDirectory() {
    return this.#kind === 'folder'
  }

  isSymbolicLink() {
    return this.#kind === 'link'
  }
}

const lstatSync = looking((volume, path, { throwIfNoEntry = true } = {}) => {
  const inode = throwIfNoEntry ? volume.get(path) : volume.peek(path)
  return inode && new Stats(volume, inode)
})

const create = changing('creates', (volume, path, kind, mode) => volume.create(path, kind, mode))

const openSync = looking((volume, path, flags, mode) => {
  const isNew = flags === 'wx+' || (flags === 'w' && !volume.find(path))
  // As on a disk that cannot bypass the page cache.
  if (flags & constants.O_DIRECT) throw failure('EINVAL')
  const inode = isNew ? create(path, 'file', mode) : volume.get(path)
  if (inode.kind === 'link') throw failure('ELOOP')
  return { laptop: laptopOf(path), path, inode }
})

const readSync = looking((_, { laptop, path, inode }, buffer, offset, length, position) => {
  laptop.onRead?.(namesOf(path).slice(2).join('/'), position)
  if (inode.entries) throw failure('EISDIR')
  const part = inode.bytes.subarray(position, position + length)
  buffer.set(part, offset)
  return part.length
})

const writevSync = changing('writes', (volume, { inode }, chunks, position) => {
  const part = Buffer.concat(chunks)
  const bytes = Buffer.concat([inode.bytes], Math.max(inode.bytes.length, position + part.length))
  bytes.set(part, position)
  volume.write(inode, bytes)
  return part.length
})

const writeFileSync = changing('writes', (volume, target, text) =>
  volume.write(target.inode ?? volume.find(target) ?? volume.create(target, 'file'), Buffer.from(text)),
)

const unlinkSync = changing('removes', (volume, path) => volume.remove(path))
const renameSync = changing('renames', (volume, from, to) => volume.rename(from, to))
const existsSync = looking((volume, path) => volume.peek(path) !== undefined)
const readFileSync = looking((volume, path, encoding) => volume.get(path).bytes.toString(encoding))
const realpath = looking((volume, path) => volume.get(path) && path)
const rmSync = (path, { force } = {}) => (force && !existsSync(path)) || unlinkSync(path)
const mkdirSync = (path, options = {}) =>
  (options.recursive && existsSync(path)) ||
  create(path, 'folder', typeof options === 'number' ? options : options.mode)
const nothing = looking(() => {})

const fs = {
  ...{ constants, lstatSync, statSync: lstatSync, existsSync, openSync, readSync, writevSync, readFileSync },
  ...{ writeFileSync, unlinkSync, rmdirSync: unlinkSync, rmSync, renameSync, mkdirSync, closeSync() {} },
  realpathSync: { native: realpath },
  fstatSync: looking((volume, { inode }) => new Stats(volume, inode)),
  readdirSync: looking((volume, path) => volume.list(path)),
  readlinkSync: looking((volume, path) => {
    if (volume.get(path).kind !== 'link') throw failure('EINVAL')
    return volume.get(path).bytes
  }),
  symlinkSync: (target, path) => Object.assign(create(path, 'link'), { bytes: target }),
  linkSync: changing('links', (volume, from, to) => volume.link(volume.get(from), to)),
  fchmodSync: changing('sets the mode of', (volume, { inode }, mode) => volume.alter(inode, { mode })),
  chmodSync: changing('sets the mode of', (volume, path, mode) => volume.alter(volume.get(path), { mode })),
  futimesSync: changing('sets the time of', (volume, { inode }, _, seconds) =>
    volume.alter(inode, { mtimeMs: Math.floor(seconds * 1e6) / 1000 }),
  ),
  ftruncateSync: changing('cuts', (volume, { inode }, size) =>
    volume.write(inode, Buffer.concat([inode.bytes], size)),
  ),
  read: promisifiable((...args) => ({ bytesRead: readSync(...args) })),
  write: promisifiable(() => unsupported('a short write')),
  writev: promisifiable((...args) => ({ bytesWritten: writevSync(...args) })),
  fsync: promisifiable(nothing),
  fdatasync: promisifiable(nothing),
}

const promises = {
  stat: promised(lstatSync),
  realpath: promised(realpath),
  readFile: promised(readFileSync),
  mkdir: promised(mkdirSync),
  rename: promised(renameSync),
  rm: promised(rmSync),
  statfs: promised(() => ({ blocks: 1e9, bavail: 1e9, bsize: 4096 })),
  open: promised((path, flags) => {
    const fd = openSync(path, flags)
    const wait = () => promised(nothing)(fd)
    return {
      fd,
      writeFile: (text) => promised(writeFileSync)(fd, text),
      sync: wait,
      datasync: wait,
      close: wait,
    }
  }),
}

/** A commit lands in one event and is reported in a later one, so a kill can come between the two. */
function openDatabase({ path }) {
  const laptop = laptopOf(path)
  const inode = laptop.reachVolume().peek(path) ?? create(path, 'file')
  inode.rows ??= new Map()
  const { rows } = inode
  let batch
  return {
    get: (key) => rows.get(key) && Buffer.from(rows.get(key)),
    put: (key, value) => batch.push([key, Buffer.from(value)]),
    remove: (key) => batch.push([key]),
    async batch(fill) {
      batch = []
      fill()
      await laptop.later(() => {
        laptop.beforeChange('commits', path)
        for (const [key, value] of batch) value === undefined ? rows.delete(key) : rows.set(key, value)
      })
      await laptop.later(() => {})
    },
    close: () => laptop.later(() => {}),
  }
}

export const TWINS = {
  'node:fs': fs,
  'node:fs/promises': promises,
  lmdb: { open: openDatabase },
  '../../disk/rows-check.js': {
    checkRowsAtStart: promised((path) => ({ verdict: { state: existsSync(path) ? 'whole' : 'missing' } })),
  },
  'fs-native-extensions': {
    swapSync: changing('exchanges', (volume, draft, target) => {
      if (!laptopOf(draft).canSwap) throw failure('ENOTSUP')
      volume.swap(draft, target)
    }),
  },
}

export function twinOf(module, name) {
  return TWINS[module][name] ?? (() => unsupported(`${name} of ${module}`))
}
