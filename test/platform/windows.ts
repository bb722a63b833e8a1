/**
 * Makes node:fs behave below one folder as it does on NTFS. The rules are those of libuv's src/win/fs.c, of
 * `preprocessSymlinkDestination` in Node, and of Microsoft's pages on CreateFile, FlushFileBuffers and naming files.
 */
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { constants } from 'node:os'
import { join, win32 } from 'node:path'
import { onTestFinished } from 'vitest'

const { O_WRONLY, O_RDWR } = fs.constants
/** libuv's `UV_FS_O_EXLOCK`, with which a file is opened only if nobody else has it open. */
const O_EXCLUSIVE = 0x10000000
/** The top 16 bits of a file's number count the reuses of its record. */
const REUSED_RECORD = 1000n << 48n
/** Files get their time of birth from a clock that ticks this seldom. */
const TICK_MS = 15.625

function fail(code, syscall) {
  throw Object.assign(new Error(`${code}: ${syscall}`), { code, syscall, errno: -constants.errno[code] })
}

export function imitateWindows(root, { isDeveloperMode = false } = {}) {
  const real = { ...fs }
  const writable = new Map()
  const windows = {
    isDeveloperMode,
    /** Paths that another program has open. It lets others read, but not write, rename or remove. */
    held: new Set(),
    /** Paths that another program is reading. It lets others write too. */
    read: new Set(),
    /** The kind of each link that was made, by the target that it was given. */
    linkKinds: new Map(),
    flushed: [],
  }
  const isInside = (path) => String(path).startsWith(`${root}/`)

  /** The path as the disk spells it, so far as it exists. */
  function spelled(path) {
    if (!isInside(path)) return path
    let found = root
    for (const name of String(path)
      .slice(root.length + 1)
      .split('/')) {
      const isFolder = real.lstatSync(found, { throwIfNoEntry: false })?.isDirectory()
      const names = isFolder ? real.readdirSync(found) : []
      found = join(found, names.find((each) => each.toUpperCase() === name.toUpperCase()) ?? name)
    }
    return found
  }

  function creatable(path, syscall) {
    if (/[\\<>:"|?*]/.test(String(path).slice(root.length))) fail('ENOENT', syscall)
    return spelled(path)
  }

  function free(path, code, syscall) {
    if (windows.held.has(spelled(path)) || windows.read.has(spelled(path))) fail(code, syscall)
    return spelled(path)
  }

  function described(stats) {
    if (!stats) return stats
    const ino = BigInt(stats.ino) + REUSED_RECORD
    if (typeof stats.ino === 'bigint') return Object.assign(stats, { ino })
    return Object.assign(stats, {
      ino: Number(ino),
      mode: (stats.mode & ~0o7777) | (stats.mode & 0o200 ? 0o666 : 0o444),
      mtimeMs: Math.floor(stats.mtimeMs * 1e4) / 1e4,
      birthtimeMs: Math.floor(stats.birthtimeMs / TICK_MS) * TICK_MS,
    })
  }

  /** Gives the path to open, and whether it is opened to write. */
  function opening(path, flags: string | number = 'r') {
    const isWriting = typeof flags === 'string' ? flags !== 'r' : (flags & (O_WRONLY | O_RDWR)) !== 0
    if (Number(flags) & O_EXCLUSIVE) free(path, 'EBUSY', 'open')
    if (isWriting && windows.held.has(spelled(path))) fail('EBUSY', 'open')
    const target = creatable(path, 'open')
    const stats = real.lstatSync(target, { throwIfNoEntry: false })
    if (isWriting && stats && !(stats.mode & 0o200)) fail('EPERM', 'open')
    return [target, isWriting]
  }

  function renaming(from, to) {
    const [source, target] = [free(from, 'EBUSY', 'rename'), free(creatable(to, 'rename'), 'EPERM', 'rename')]
    // A rename to another case of the same name respells the file.
    return [source, source === target ? join(target, '..', win32.basename(to)) : target]
  }

  const readOnlyFlagOf = (mode) => (mode & 0o200 ? 0o755 : 0o555)
  const plain = (call, path, ...rest) => call(spelled(path), ...rest)
  const stat = (call, path, options) => described(call(spelled(path), options))
  const remove = (call, path, options) => call(free(path, 'EBUSY', 'unlink'), options)
  const rename = (call, from, to) => call(...renaming(from, to))

  const byPath = {
    ...{ existsSync: plain, readdirSync: plain, readlinkSync: plain, rmdirSync: plain },
    ...{ lstatSync: stat, statSync: stat, rmSync: remove, unlinkSync: remove, renameSync: rename },
    mkdirSync: (call, path, options) => call(creatable(path, 'mkdir'), { recursive: !!options?.recursive }),
    linkSync: (call, from, to) => call(spelled(from), creatable(to, 'link')),
    chmodSync: (call, path, mode) => call(spelled(path), readOnlyFlagOf(mode)),
    openSync(call, path, flags, mode = 0o666) {
      const [target, isWriting] = opening(path, flags)
      const descriptor = call(
        target,
        typeof flags === 'number' ? flags & ~O_EXCLUSIVE : flags,
        readOnlyFlagOf(mode),
      )
      writable.set(descriptor, isWriting)
      return descriptor
    },
  }
  const byDescriptor = {
    fstatSync: (call, descriptor, options) => described(call(descriptor, options)),
    fchmodSync: (call, descriptor, mode) => call(descriptor, readOnlyFlagOf(mode)),
    futimesSync: (call, descriptor, ...times) =>
      writable.get(descriptor) ? call(descriptor, ...times) : fail('EPERM', 'futime'),
    closeSync: (call, descriptor) => writable.delete(descriptor) && call(descriptor),
  }
  const promised = {
    rm: async (...args) => remove(...args),
    rename: async (...args) => rename(...args),
    async open(call, path, flags, mode) {
      const [target, isWriting] = opening(path, flags)
      const file = await call(target, flags, mode)
      const sync = async () => (isWriting ? void windows.flushed.push(target) : fail('EPERM', 'fsync'))
      return Object.assign(file, { sync, datasync: sync })
    },
  }
  function symlinkSync(call, target, path, kind) {
    if (!windows.isDeveloperMode) fail('EPERM', 'symlink')
    const text = String(target)
    windows.linkKinds.set(text, kind)
    call(
      win32.isAbsolute(text) ? win32.resolve('C:\\', text) : text.replaceAll('/', '\\'),
      creatable(path, 'symlink'),
    )
  }

  function patch(module, rules, applies) {
    for (const [name, rule] of Object.entries(rules)) {
      const call = module[name]
      module[name] = (...args) => (applies(...args) ? rule(call, ...args) : call(...args))
      onTestFinished(() => {
        module[name] = call
        syncBuiltinESMExports()
      })
    }
  }
  patch(fs, byPath, isInside)
  patch(fs, byDescriptor, (descriptor) => writable.has(descriptor))
  patch(fs, { symlinkSync }, (_, path) => isInside(path))
  patch(fs.promises, promised, isInside)
  syncBuiltinESMExports()
  return windows
}
