import { expect, test, vi } from 'vitest'
import { startDiscovery } from '../../node/discovery/discovery.ts'
import { foundedForTest } from './founded.ts'

vi.mock('../../node/discovery/discovery.ts', { spy: true })

test('a start that fails late leaves no protocol served, and the directory free', async () => {
  const { start, nodes } = await foundedForTest({ k: 1, r: 1, w: 1, n: 1 }, { solo: 'member' })
  let served
  vi.mocked(startDiscovery).mockImplementationOnce(async ({ registrar }) => {
    served = () => registrar.getProtocols().filter((protocol) => protocol.startsWith('/rwmesh/'))
    expect(served()).toHaveLength(2)
    throw new Error('no discovery')
  })
  await expect(start('solo')).rejects.toThrow('no discovery')
  expect(served()).toEqual([])
  await start('solo')
  expect(await nodes.solo.store.put('a', 'text')).toMatchObject({ version: 1 })
})
