import { mkdtempSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { eventually, filesUnder, isPosix, json, launch, readJson, useFolder } from './support.ts'

const folder = useFolder()

function ownTemporaryFolder() {
  const path = mkdtempSync(join(folder, 't'))
  return { path, env: { TMPDIR: path, TEMP: path } }
}

test('the demo reads an edit through the peer that missed it, and cleans up', async () => {
  const { path, env } = ownTemporaryFolder()
  const facts = await json(['demo'], { env })
  expect(facts.put.peersWritten).toHaveLength(5)
  expect(facts.patch.peersWritten.toSorted()).toEqual(['peer1', 'peer2', 'peer3', 'peer4'])
  expect(facts.get).toMatchObject({ through: 'peer5', version: 2, size: facts.put.size })
  expect(readdirSync(path)).toEqual([])
})

test.runIf(isPosix)('the demo cleans up on Ctrl-C', async () => {
  const { path, env } = ownTemporaryFolder()
  const { child, done, printed } = launch(['demo'], { env })
  await eventually(() => expect(printed()).toContain('2. Store'))
  child.kill('SIGSTOP')
  const pids = filesUnder(path)
    .filter((file) => file.endsWith('endpoint.json'))
    .map((file) => readJson(file).pid)
  child.kill('SIGINT')
  child.kill('SIGCONT')

  expect(await done).toMatchObject({ signal: 'SIGINT', stderr: 'rwmesh: interrupted\n' })
  expect(readdirSync(path)).toEqual([])
  expect(pids).toHaveLength(6)
  for (const pid of pids) await eventually(() => expect(hasEnded(pid)).toBe(true))
})

/** In a container nothing may collect an orphan, which then stays as a zombie. */
function hasEnded(pid: number) {
  try {
    process.kill(pid, 0)
    return process.platform === 'linux' && /\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'))
  } catch {
    return true
  }
}
