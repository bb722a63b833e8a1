import { expect, test, vi } from 'vitest'
import { FileStore } from '../../node/disk/file-store.ts'
import { flushFolder } from '../../node/os/durable.ts'
import { systemRandom } from '../../node/os/system.ts'
import { useFolder } from '../cli/support.ts'

vi.mock('../../node/os/durable.ts', { spy: true })

const folder = useFolder()

test('the folder is flushed for every new name, and only then', async () => {
  const files = new FileStore(folder)
  const folderFlushesFor = async (file) => {
    await files.write(file, 0, [Buffer.from('bytes')])
    flushFolder.mockClear()
    await files.flush(file)
    return flushFolder.mock.calls.length
  }
  expect(await folderFlushesFor('a')).toBe(1)
  expect(await folderFlushesFor('a')).toBe(0)
  flushFolder.mockRejectedValueOnce(new Error('bad sector'))
  await expect(folderFlushesFor('b')).rejects.toThrow('bad sector')
  expect(await folderFlushesFor('b')).toBe(1)
  await files.remove('a')
  expect(await folderFlushesFor('a')).toBe(1)
})

test('pooled random bytes are never handed out twice, nor after they were wiped', () => {
  const draws = Array.from({ length: 5000 }, (_, index) => Buffer.alloc([12, 16, 32, 2048, 2049][index % 5]))
  for (const draw of draws) systemRandom(draw)
  const ends = draws.flatMap((draw) => [draw.subarray(0, 8), draw.subarray(-8)])
  expect(new Set([Buffer.alloc(8), ...ends].map((end) => end.toString('hex'))).size).toBe(ends.length + 1)
})
