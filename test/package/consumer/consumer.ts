// Type-checked against the installed package by .ci/run, and never run.
// Each expected error proves that a type has arrived as itself and not as `any`.
import { createLibp2p } from 'libp2p'
import { rwmesh, type Store, TooFewPeersError, type WriteResult } from 'rwmesh'
import { type CodeParameters, createCode } from 'rwmesh/codec'
import { createTestMesh, type TestMesh } from 'rwmesh/testing'

const code: CodeParameters = { k: 2, r: 3, w: 4, n: 5 }
export const symbols: Uint8Array[] = createCode(code).encode([Uint8Array.of(1), Uint8Array.of(2)])
// @ts-expect-error: n is missing
createCode({ k: 2, r: 3, w: 4 })

const node = await createLibp2p({ services: { store: rwmesh({ directory: 'data' }) } })
export const store: Store = node.services.store
// @ts-expect-error: a patch needs an offset
await node.services.store.patch('name', 'content', {})

const mesh: TestMesh = await createTestMesh({ code })
export const written: WriteResult = await mesh.client.put('name', 'content', { ifVersion: 0 })
// @ts-expect-error: members go by name
await mesh.stop(1)

node.services.store.setLimits({ uploadLimit: 500_000, downloadLimit: Infinity })
// @ts-expect-error: limits belong to a node, not to the operations of a store
store.setLimits({ uploadLimit: 500_000 })

export async function onSlowLine(): Promise<void> {
  await using slow = await createTestMesh({ clients: 2 })
  await slow.link('client2', { up: '5mbit', down: 2_000_000, delay: 20 })
  await slow.partition(['peer1', 'client'], ['peer2'])
  // @ts-expect-error: a side is a list
  await slow.partition('peer1', 'peer2')
}

export const whoIsAway = (error: unknown): string[] => (error instanceof TooFewPeersError ? error.away : [])
