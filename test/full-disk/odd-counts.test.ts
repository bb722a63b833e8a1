import * as fs from 'node:fs'
import { join } from 'node:path'
import { afterEach, expect, test, vi } from 'vitest'
import '../../node/os/shim.ts'
import { openDirectory } from '../../node/disk/directory.ts'
import { checkDisk } from '../../node/doctor/home.ts'
import { freeSpaceAt } from '../../node/os/free-space.ts'
import { useFolder } from '../cli/support.ts'
import { SOLO } from '../crash/solo.js'

vi.mock('node:fs', { spy: true })
afterEach(() => vi.resetAllMocks())

const folder = useFolder()
const ROOMY = { bsize: 4096, blocks: 2 ** 28, bavail: 2 ** 20, files: 1e6, ffree: 1e5 }

test.each([
  ['no blocks', { blocks: 0, bavail: 0, files: 0, ffree: 0 }],
  ['no inodes', { files: 0, ffree: 0 }],
  ['one inode', { files: 1, ffree: 0 }],
  ['only the inodes in use', { files: 28_552, ffree: 0 }],
])('a disk that counts %s is not full, and keeps its history', async (name, counts) => {
  vi.mocked(fs.statfsSync).mockReturnValue({ ...ROOMY, ...counts })
  const root = join(folder, name)
  const { disk, close } = await openDirectory(root, 'solo', SOLO)
  const room = await Promise.all(['file', 'row', 'record', 'history'].map((use) => disk.hasRoom(0, use)))
  const isFull = await disk.isFull().finally(close)
  expect({ isFull, room }).toEqual({ isFull: false, room: [true, true, true, true] })
  expect(checkDisk({ root })).toMatchObject({ level: 'ok', message: expect.not.stringMatching(/Infinity/) })
})

test('no free inodes are believed if a file cannot be made', () => {
  vi.mocked(fs.statfsSync).mockReturnValue({ ...ROOMY, ffree: 0 })
  vi.mocked(fs.writeFileSync).mockImplementation(() => {
    throw Object.assign(new Error('no space'), { code: 'ENOSPC' })
  })
  expect(freeSpaceAt(folder).freeFiles).toBe(0)
})
