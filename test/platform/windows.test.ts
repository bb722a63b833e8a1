import * as fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { join } from 'node:path'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { downloadToTarget } from '../../cli/files/target.ts'
import { checkHome } from '../../node/doctor/home.ts'
import { ensureIdentity } from '../../node/home/identity.ts'
import { homeAt } from '../../node/home/layout.ts'
import { writeDurably } from '../../node/os/durable.ts'
import { tryLock } from '../../node/os/lock.ts'
import { flushFile } from '../../node/platform/flush.ts'
import { removeWhenFree, retryWhileHeld } from '../../node/platform/held-files.ts'
import { makeLink, readLink } from '../../node/platform/links.ts'
import { whyWindowsRefuses } from '../../node/platform/names.ts'
import { LINUX, WINDOWS } from '../../node/platform/system.ts'
import { isPosix, useFolder } from '../cli/support.ts'
import { imitateWindows } from './windows.ts'

vi.mock('../../node/platform/system.ts', async (original) => {
  const systems = await original()
  return { ...systems, thisSystem: systems.WINDOWS }
})

/** Called in place of each pause between two tries. */
const pause = vi.hoisted(() => vi.fn())
vi.mock('node:timers/promises', async (original) => ({ ...(await original()), setTimeout: pause }))

const scratch = useFolder()
afterEach(() => {
  pause.mockReset()
  vi.unstubAllEnvs()
})

function onWindows(options) {
  const folder = fs.mkdtempSync(join(scratch, 'c-'))
  return { windows: imitateWindows(folder, options), folder, path: join(folder, 'file') }
}

test.each([
  ['a:b.txt', /character :/],
  ['a\\b', /character \\/],
  ['bell\u0007', /control character/],
  ['notes.', /ends in a dot/],
  ['notes ', /ends in a space/],
  ['Nul', /device/],
  ['com1.tar.gz', /device/],
  ['LPT² .txt', /device/],
  ['PROGRA~1', /short form/],
])('Windows refuses the name %j', (name, reason) => expect(whyWindowsRefuses(name)).toMatch(reason))

test.each(['console', 'com10', 'a.nul', '.hidden', ' a', 'notes~', 'é 100%'])('and takes %j', (name) =>
  expect(whyWindowsRefuses(name)).toBeUndefined(),
)

describe.runIf(isPosix)('a file that another program has open', () => {
  test('is replaced, and removed, as soon as it is free', async () => {
    const { windows, path } = onWindows()
    fs.writeFileSync(path, 'old')
    pause.mockImplementation((ms) => ms > 100 && windows.held.clear())
    windows.held.add(path)
    await writeDurably(path, 'new')
    expect(fs.readFileSync(path, 'utf8')).toBe('new')
    windows.held.add(path)
    await removeWhenFree(path)
    expect(fs.existsSync(path)).toBe(false)
  })

  test('is waited for a few seconds at most, and only on Windows', async () => {
    const failing = (code) => () => Promise.reject(Object.assign(new Error(code), { code }))
    await expect(retryWhileHeld(failing('EPERM'), LINUX)).rejects.toThrow('EPERM')
    await expect(retryWhileHeld(failing('ENOSPC'), WINDOWS)).rejects.toThrow('ENOSPC')
    expect(pause).not.toHaveBeenCalled()
    await expect(retryWhileHeld(failing('EBUSY'), WINDOWS)).rejects.toThrow('EBUSY')
    expect(pause.mock.calls.reduce((sum, [ms]) => sum + ms, 0)).toBe(2550)
  })

  test('stays as it was if get cannot replace it, and the next get has the download', async () => {
    const { windows, folder, path } = onWindows()
    const content = Buffer.alloc(300_000, 'new')
    const offers = []
    const start = async (reuse) => {
      offers.push((await reuse?.(0, content.length))?.length)
      return Object.assign(
        (async function* () {
          yield content
        })(),
        { size: content.length },
      )
    }
    const get = () => downloadToTarget(path, start, new AbortController().signal, { name: 'x', onKept() {} })
    fs.writeFileSync(path, 'old')
    windows.held.add(path)
    await expect(get()).rejects.toThrow(/cannot write .*file": another program has it open/)
    expect(fs.readFileSync(path, 'utf8')).toBe('old')
    pause.mockImplementation(() => windows.held.clear())
    await get()
    expect(content.equals(fs.readFileSync(path))).toBe(true)
    expect(offers).toEqual([undefined, content.length])
    expect(fs.readdirSync(folder)).toEqual(['file'])
  })
})

describe.runIf(isPosix)('on Windows', () => {
  test('get makes no file that other programs could not open', async () => {
    const { folder } = onWindows()
    const get = downloadToTarget(join(folder, 'nul.txt'), async () => [], new AbortController().signal)
    await expect(get).rejects.toThrow(/nul.txt": Windows keeps the name for a device/)
    expect(fs.readdirSync(folder)).toEqual([])
  })

  test('a file is flushed through a handle that may write', async () => {
    const { windows, path } = onWindows()
    fs.writeFileSync(path, '')
    await expect(flushFile(path, LINUX)).rejects.toThrow('EPERM')
    await flushFile(path)
    expect(windows.flushed).toEqual([path])
  })

  test('a lock file is not opened to append, which LockFileEx refuses', () => {
    const { path } = onWindows()
    const open = vi.spyOn(fs.default, 'openSync')
    syncBuiltinESMExports()
    const unlock = tryLock(path)
    expect(tryLock(path)).toBeUndefined()
    unlock()
    expect(open.mock.calls[0][1]).toBe(fs.constants.O_RDWR | fs.constants.O_CREAT)
  })

  test('a link reads back as it was made, or is not made', () => {
    const { windows, folder, path } = onWindows()
    const make = (target) => () => makeLink(Buffer.from(target), path, true)
    expect(make('a')).toThrow(/only in Developer Mode/)
    windows.isDeveloperMode = true
    for (const target of ['/etc/hosts', 'a\\b', [0xff]]) expect(make(target)).toThrow(/with such a target/)
    expect(fs.readdirSync(folder)).toEqual([])
    make('../a/b')()
    expect([fs.readlinkSync(path), String(readLink(path))]).toEqual(['..\\a\\b', '../a/b'])
    expect(windows.linkKinds.get('../a/b')).toBe('dir')
  })
})

describe.runIf(isPosix)('a home on Windows', () => {
  /** Stand-ins for whoami and icacls. Gives the calls of the latter. */
  function withPrograms(rights) {
    const root = fs.mkdtempSync(join(scratch, 'windows-'))
    const calls = join(root, 'calls')
    fs.mkdirSync(join(root, 'System32'))
    fs.writeFileSync(calls, '')
    const scripts = {
      whoami: `printf '"pc\\\\\\\\zoë","S-1-5-21-1-2-3-1001"\\r\\n'`,
      icacls: `echo "$*" >> ${calls}; echo "$1 ${rights}"`,
    }
    for (const [name, script] of Object.entries(scripts))
      fs.writeFileSync(join(root, 'System32', `${name}.exe`), `#!/bin/sh\n${script}\n`, { mode: 0o755 })
    vi.stubEnv('SystemRoot', root)
    vi.stubEnv('HOME', join(scratch, 'profile'))
    return () => fs.readFileSync(calls, 'utf8')
  }

  test('is closed to other users when it is made outside the profile', async () => {
    const calls = withPrograms('')
    await ensureIdentity(homeAt(join(scratch, 'profile', 'home')))
    expect(calls()).toBe('')
    const home = homeAt(join(scratch, 'profile-2'))
    await ensureIdentity(home)
    await ensureIdentity(home)
    expect(calls()).toBe(
      `${home.root} /inheritance:r /grant:r *S-1-5-21-1-2-3-1001:(OI)(CI)F *S-1-5-18:(OI)(CI)F\n`,
    )
  })

  test.each([
    ['PC-zoë:(OI)(CI)(F)', 'ok'],
    ['Authentifizierte Benutzer:(I)(M)', 'warning'],
    ['No permissions are set. All users have full control.', 'warning'],
  ])('with the rights %j, doctor says %s', async (rights, level) => {
    withPrograms(rights)
    expect(await checkHome(homeAt(scratch))).toMatchObject({ check: 'home', level })
  })
})
