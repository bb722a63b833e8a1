import { existsSync, readdirSync } from 'node:fs'
import { expect, onTestFinished, test } from 'vitest'
import { createTestMesh } from '../../node/testing.ts'
import { useFolder } from '../cli/support.ts'

const code = { k: 1, r: 2, w: 2, n: 3 }
const directory = useFolder()

test('members stop and start, and are reachable as soon as they have started', async () => {
  const mesh = await createTestMesh({ code })
  onTestFinished(() => mesh.close())
  const away = async (name: string) =>
    (await mesh.store(name).status()).peers.filter(({ reachable }) => !reachable).map((peer) => peer.name)
  expect(mesh.peerNames).toEqual(['peer1', 'peer2', 'peer3'])

  await mesh.stop('peer1', 'peer2')
  await mesh.stop('peer1')
  expect(await away('client')).toEqual(['peer1', 'peer2'])
  expect(() => mesh.store('peer1')).toThrow(/stopped/)
  await expect(mesh.start('peer9')).rejects.toThrow(/no member "peer9"/)

  await Promise.all([mesh.start('peer1', 'peer2'), mesh.start('peer1', 'peer3')])
  for (const name of [...mesh.peerNames, 'client']) expect(await away(name)).toEqual([])

  await mesh.close()
  expect(existsSync(mesh.directoryOf('peer1'))).toBe(false)
  await expect(mesh.start('peer1')).rejects.toThrow(/closed/)
})

test("a folder of the caller's is kept, and never reused", async () => {
  await (await createTestMesh({ code, directory })).close()
  expect(readdirSync(directory).sort()).toEqual(['client', 'peer1', 'peer2', 'peer3'])
  await expect(createTestMesh({ code, directory })).rejects.toThrow(/not empty/)
})
