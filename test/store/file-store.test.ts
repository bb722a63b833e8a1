import { randomBytes } from 'node:crypto'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import fc from 'fast-check'
import { expect, onTestFinished, test } from 'vitest'
import { FileStore } from '../../node/disk/file-store.ts'

test('appends of any length, two files at once, and writes elsewhere leave exactly the bytes written', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'rwmesh-files-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const files = new FileStore(folder)
  const length = fc.oneof(fc.nat(70_000), fc.integer({ min: 131_000, max: 1_100_000 }), fc.constant(524_288))
  const writes = fc.array(fc.tuple(length, fc.constantFrom(0, 0, 0, 0, -5000, 9000)), {
    minLength: 1,
    maxLength: 8,
  })

  async function check(writes) {
    const name = crypto.randomUUID()
    let expected = Buffer.alloc(0)
    for (const [length, gap] of writes) {
      const [bytes, position] = [randomBytes(1 + length), Math.max(0, expected.length + gap)]
      await files.write(name, position, [bytes.subarray(0, 777), bytes.subarray(777)])
      expected = Buffer.concat([expected], Math.max(expected.length, position + bytes.length))
      expected.set(bytes, position)
      expect(bytes.equals(await files.read(name, position, bytes.length))).toBe(true)
    }
    await files.flush(name)
    expect(readFileSync(join(folder, name)).equals(expected)).toBe(true)
  }
  await fc.assert(
    fc.asyncProperty(writes, writes, async (...both) => void (await Promise.all(both.map(check)))),
    { numRuns: 20 },
  )
})
