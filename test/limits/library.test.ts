import { randomBytes } from 'node:crypto'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { expect, onTestFinished, test } from 'vitest'
import { createNode, foundStore, rwmesh } from '../../node/index.ts'
import { useFolder } from '../cli/support.ts'
import { expectContent, meshForTest } from '../store/support.ts'

const code = { k: 1, r: 1, w: 1, n: 1 }
const directory = useFolder()

async function limitsOf(store) {
  const { upload, download } = (await store.status()).transfers
  return [upload.limit, download.limit]
}

test('a node starts with its limits, and takes new ones one at a time', async () => {
  const privateKey = await generateKeyPair('Ed25519')
  const members = [{ name: 'ann', id: peerIdFromPrivateKey(privateKey).toString() }]
  const configuration = await foundStore({ code, members })
  const listen = ['/ip4/127.0.0.1/tcp/0']
  const node = await createNode({ privateKey, directory, configuration, listen, uploadLimit: 100_000 })
  onTestFinished(() => node.stop())
  expect(await limitsOf(node.store)).toEqual([100_000, undefined])

  node.setLimits({ downloadLimit: 200_000 })
  expect(() => node.setLimits({ uploadLimit: 50_000, downloadLimit: 5 })).toThrow(
    /download limit must be at least/,
  )
  expect(() => node.setLimits(50_000)).toThrow(/give the limits as/)
  expect(await limitsOf(node.store)).toEqual([100_000, 200_000])

  node.setLimits({ uploadLimit: Infinity })
  await node.libp2p.stop()
  await node.libp2p.start()
  expect(await limitsOf(node.store)).toEqual([undefined, 200_000])
})

test.each([0, -1, Number.NaN, '5mbit'])('the limit %s is refused before anything starts', (uploadLimit) => {
  expect(() => rwmesh({ directory, uploadLimit })).toThrow(/an upload limit must be/)
})

test("a test mesh's member keeps to its limits, also after a restart and a heal", async () => {
  const mesh = await meshForTest({ code })
  mesh.setLimits('client', { uploadLimit: 400_000 })
  await mesh.stop('client')
  mesh.setLimits('client', { downloadLimit: 500_000 })
  await mesh.start('client')
  await mesh.heal()
  expect(await limitsOf(mesh.client)).toEqual([400_000, 500_000])

  const content = randomBytes(800_000)
  const startMs = performance.now()
  await mesh.client.put('photo', content)
  // Half of what the limit gives, since a node may begin with a burst.
  expect(performance.now() - startMs).toBeGreaterThan(1000)
  await expectContent(mesh.store('peer1'), 'photo', content)
})
