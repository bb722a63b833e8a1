import { randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { tcpBytesOf } from './sockets.js'
import { BLOCK, expectContent, meshForTest, only, patched, read, symbolOf } from './support.ts'

const KIB = 1024
const MIB = 1024 * KIB

test('a 4 KiB patch moves at most 480 KiB, under a tree as tall as that of 1 GiB', async () => {
  const mesh = await meshForTest()
  // Stripes from 260.25 MiB to 16 GiB have three nodes above them.
  const chunk = randomBytes(MIB)
  await mesh.client.put('big', async function* () {
    for (let count = 0; count < 262; count++) yield chunk
  })
  const patch = randomBytes(4 * KIB)
  const offset = 261 * MIB + 8 * KIB

  const moved = await tcpBytesOf(() => mesh.client.patch('big', patch, { offset }))
  expect(moved).toBeGreaterThan((3 + 4) * BLOCK)
  expect(moved).toBeLessThanOrEqual(480 * KIB)
  await expectContent(mesh.client, 'big', patched(chunk, patch, 8 * KIB), { offset: 261 * MIB })
})

test('a put of a slightly changed file moves only the changed stripes and the tree', async () => {
  const mesh = await meshForTest()
  const content = randomBytes(16 * MIB)
  await mesh.client.put('file', content)
  content[5 * MIB] ^= 1
  content[11 * MIB] ^= 1

  let result
  const moved = await tcpBytesOf(async () => {
    result = await mesh.client.put('file', content)
  })
  // Two stripes, their two leaves, and the node above both.
  expect(result.bytesSent).toBe(4 * (2 * BLOCK + 3 * 1536))
  // On a busy machine a hedged read may ask all five.
  expect(moved).toBeLessThan(2 * (5 + 4) * BLOCK + 96 * KIB)
  await expectContent(mesh.client, 'file', content)
  expect((await mesh.client.put('file', content)).bytesSent).toBe(0)
})

test('a peer that missed writes serves reads, and is sent no content', async () => {
  const mesh = await meshForTest()
  await mesh.client.put('file', randomBytes(2 * MIB))
  const before = await symbolOf(mesh, 'peer5', 'file')
  await mesh.stop('peer5')
  const content = randomBytes(2 * MIB)
  for (const version of [randomBytes(2 * MIB), randomBytes(3 * MIB), content])
    await mesh.client.put('file', version)

  await only(mesh, ['peer1', 'peer2', 'peer5'])
  expect((await read(mesh.client, 'file')).equals(content)).toBe(true)
  const { traffic } = await mesh.store('peer5').status()
  expect(traffic.bytesSent).toBeGreaterThan(MIB)
  expect(traffic.bytesReceived).toBeLessThan(BLOCK)
  expect((await symbolOf(mesh, 'peer5', 'file')).equals(before)).toBe(true)
})

test('a rename moves no content', async () => {
  const mesh = await meshForTest()
  const content = randomBytes(4 * MIB)
  await mesh.client.put('old', content)
  await mesh.stop('peer1')
  expect(await tcpBytesOf(() => mesh.client.move('old', 'new'))).toBeLessThan(2 * BLOCK)
  await only(mesh, ['peer1', 'peer2', 'peer3'])
  await expectContent(mesh.client, 'new', content)
  await expect(mesh.client.stat('old')).rejects.toMatchObject({ name: 'NotFoundError' })
})
