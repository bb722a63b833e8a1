// Real processes and disks. The writer is a peer, and is killed in the middle of an upload that its limit slows.
import { randomBytes } from 'node:crypto'
import { mkdirSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { eventually, filesUnder, useMesh } from './support.ts'

const MIB = 1024 * 1024
const SIZE = 6 * MIB
/** On this code the writer sends the other peer as many bytes as the content has. */
const { mesh, home, path, ask, run, start, statusOf } = useMesh('1,1,2,2')
const onWriter = ['--home', home('peer1')]

const symbolBytes = () =>
  filesUnder(join(home('peer2'), 'store', 'files')).reduce(
    (sum, file) => sum + (statSync(file, { throwIfNoEntry: false })?.size ?? 0),
    0,
  )

/** Kills both peers once the other has 70% of what `begin` sends, and starts them again. */
async function killAt70(begin: () => unknown) {
  await ask(['config', '--upload-limit', '1.5 MB', ...onWriter])
  const peers = [await statusOf('peer1'), await statusOf('peer2')]
  const before = symbolBytes()
  await begin()
  await eventually(() => expect(symbolBytes() - before).toBeGreaterThan(0.7 * SIZE))
  // At once, since a command could take until the upload has ended.
  for (const { pid } of peers) process.kill(pid, 'SIGKILL')
  await eventually(async () =>
    expect((await statusOf('peer1')).pid ?? (await statusOf('peer2')).pid).toBeNull(),
  )
  await mesh('start', 'peer2', 'peer1')
}

async function expectStored(name: string, content: Buffer) {
  expect((await run(['get', name])).bytes.equals(content)).toBe(true)
  expect(await ask(['scrub'])).toMatchObject({ healthy: true })
}

test.each(['a new object', 'an update'])('put of %s goes on after a kill', async () => {
  const content = randomBytes(SIZE)
  writeFileSync(path('file'), content)
  const put = ['put', 'file', 'big', ...onWriter]
  await killAt70(() => void start(put))
  expect((await ask(put)).bytesSentTo.peer2).toBeLessThan(0.6 * SIZE)
  await expectStored('big', content)
})

test('a file that changed meanwhile is stored as it is now, and the old part is freed', async () => {
  const content = randomBytes(SIZE)
  writeFileSync(path('file'), content)
  const put = ['put', 'file', 'changed', ...onWriter]
  const before = symbolBytes()
  await killAt70(() => void start(put))
  writeFileSync(path('file'), content.fill(0, MIB, MIB + 1024))
  await ask(['config', '--upload-limit', 'none', ...onWriter])
  await ask(put)
  await expectStored('changed', content)
  await eventually(() => expect(symbolBytes() - before).toBeLessThan(1.1 * SIZE))
})

test("sync's upload goes on after a kill", async () => {
  const content = randomBytes(SIZE)
  mkdirSync(path('synced'))
  await ask(['sync', 'add', 'synced', '--prefix', 'synced', ...onWriter])
  await killAt70(() => writeFileSync(path('synced', 'photo'), content))
  await eventually(() => ask(['stat', 'synced/photo']))
  expect((await ask(['status', ...onWriter])).traffic.bytesSent).toBeLessThan(0.6 * SIZE)
  await expectStored('synced/photo', content)
})
