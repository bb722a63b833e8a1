import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { createNode } from '../../node/index.ts'
import { SILENT_TICKS_BULK } from '../../protocol/limits.ts'
import { foundedForTest } from './founded.ts'
import { BLOCK, expectContent } from './support.ts'

/** A loopback proxy that passes so many bytes a second towards the target. */
async function throttled(address, uplink) {
  const server = createServer(async (near) => {
    const far = connect(Number(address.split('/').at(-1)), '127.0.0.1')
    for (const socket of [near, far])
      socket.on('error', () => {}).on('close', () => [near, far].map((one) => one.destroy()))
    far.pipe(near)
    try {
      for await (const chunk of near) {
        for (let at = 0; at < chunk.length; at += 4096) {
          const piece = chunk.subarray(at, at + 4096)
          far.write(piece)
          if (uplink.bytesPerSecond < Infinity) await sleep((1000 * piece.length) / uplink.bytesPerSecond)
        }
      }
    } catch {}
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  return `/ip4/127.0.0.1/tcp/${server.address().port}`
}

test('an upload goes through though one message takes longer than a peer may be silent', async () => {
  const { nodes, start, initOf } = await foundedForTest(
    { k: 1, r: 1, w: 1, n: 1 },
    { peer: 'member', client: 'client' },
  )
  await start('peer')
  const content = randomBytes(8 * BLOCK)
  const uplink = { bytesPerSecond: Infinity }
  const addresses = { peer: [await throttled(nodes.peer.addresses[0], uplink)] }
  nodes.client = await createNode({ ...initOf('client'), listen: [], addresses })

  // After this the scheduler takes the link for fast, and does not cut the next upload.
  await nodes.client.store.put('warm-up', randomBytes(256 * BLOCK))
  uplink.bytesPerSecond = content.length / (SILENT_TICKS_BULK + 3)
  expect(await nodes.client.store.put('a', content)).toMatchObject({
    version: 1,
    bytesSent: expect.any(Number),
  })
  await expectContent(nodes.peer.store, 'a', content)
})
