import * as fs from 'node:fs'
import { join } from 'node:path'
import { expect, test, vi } from 'vitest'
import { replaceFile } from '../../cli/files/replace-file.ts'
import { useFolder } from './support.ts'

vi.mock('node:fs', async (original) => ({
  ...(await original()),
  futimesSync() {
    throw Object.assign(new Error('operation not permitted'), { code: 'EPERM' })
  },
}))

const folder = useFolder()

test('a disk that lets only its owner set times, as a share may, still gets the file', async () => {
  async function* chunks() {
    yield Buffer.from('content')
  }
  const kept = { isPrivate: false, file: { mtimeMs: 1000, executable: false } }
  await replaceFile(join(folder, 'doc'), undefined, async () => Object.assign(chunks(), { kept }))
  expect(fs.readFileSync(join(folder, 'doc'), 'utf8')).toBe('content')
})
