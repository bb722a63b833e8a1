import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { logFilesOf } from '../../node/disk/row-log.ts'
import { RowStore } from '../../node/disk/row-store.ts'
import { checkLocalNetwork } from '../../node/doctor/local-network.ts'
import { LINUX } from '../../node/platform/system.ts'
import { isPosix, useFolder } from '../cli/support.ts'

vi.mock('../../node/platform/system.ts', async (original) => {
  const systems = await original()
  return { ...systems, thisSystem: systems.MACOS }
})

const folder = useFolder()

describe.runIf(isPosix)('the log of rows', () => {
  /** Commits a row and closes the store, with `flush` in place of the full flush of the database. */
  async function commitAndClose(path, flush) {
    const { open } = fs.promises
    const spy = vi.spyOn(fs.promises, 'open').mockImplementation(async (...args) => {
      const file = await open(...args)
      return args[0] === path ? Object.assign(file, { sync: flush }) : file
    })
    syncBuiltinESMExports()
    onTestFinished(() => {
      spy.mockRestore()
      syncBuiltinESMExports()
    })
    const rows = new RowStore(path)
    await rows.commit([{ key: 'a/b', value: Uint8Array.of(1) }])
    await rows.close()
  }

  test('is deleted only after the database has been flushed past the drive’s cache', async () => {
    const path = join(folder, 'flushed.mdb')
    const logsAtFlush = []
    await commitAndClose(path, async () => logsAtFlush.push(logFilesOf(path).length))
    expect([logsAtFlush, logFilesOf(path)]).toEqual([[1], []])
  })

  test('stays if that flush fails', async () => {
    const path = join(folder, 'unflushed.mdb')
    await commitAndClose(path, () => Promise.reject(new Error('EIO')))
    expect(logFilesOf(path)).toHaveLength(1)
  })
})

describe('the hint about the Local Network permission', () => {
  const UNREACHABLE = 'no such host is reachable'
  const away = (host, problem) => ({ connection: 'none', attempts: [{ address: `${host}/tcp/1`, problem }] })
  const asleep = away('/ip4/192.168.1.7', UNREACHABLE)

  test.each([
    ['a laptop on the LAN is unreachable', [asleep], ['warning']],
    ['the same over IPv6', [away('/ip6/fd00::7', UNREACHABLE)], ['warning']],
    ['another member is connected', [asleep, { connection: 'direct', attempts: [] }], ['ok']],
    ['a machine on the LAN has answered', [asleep, away('/ip4/10.0.0.2', 'connection refused')], []],
    ['only loopback has answered', [asleep, away('/ip4/127.0.0.1', 'connection refused')], ['warning']],
    ['the host is beyond the LAN', [away('/ip4/203.0.113.7', UNREACHABLE)], []],
    ['the dial timed out', [away('/ip4/192.168.1.7', 'no answer')], []],
  ])('when %s', (_, members, levels) => {
    const advice = expect.stringContaining('Privacy & Security > Local Network')
    expect(checkLocalNetwork({ members })).toMatchObject(levels.map((level) => ({ level, advice })))
    expect(checkLocalNetwork({ members }, LINUX)).toEqual([])
  })
})
