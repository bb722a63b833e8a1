import './shim.ts'
import { mkdir, mkdtemp, readdir, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { generateKeyPair } from '@libp2p/crypto/keys'
import type { PrivateKey } from '@libp2p/interface'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import type { CodeParameters, Store } from '../protocol/api.ts'
import { InvalidInputError } from '../protocol/errors.ts'
import { Locks } from '../protocol/support/locks.ts'
import { createNode, type RwmeshNode } from './create-node.ts'
import { DEFAULT_CODE, foundStore } from './found.ts'
import { forEachConcurrently } from './mesh/concurrency.ts'
import { CLIENT_NAME, memberNamed, meshMembers } from './mesh/members.ts'
import { freeLoopbackAddress, retryOnTakenPort } from './mesh/ports.ts'

export interface TestMeshInit {
  /** Default: k = 2, r = 3, w = 4, n = 5. */
  code?: CodeParameters
  /** A new or empty folder, which `close` leaves in place. Default: a temporary one, which it removes. */
  directory?: string
}

/** peer1 … peerN and `client`, all in this process, with real TCP and Noise on loopback and real files. */
export interface TestMesh {
  /** The store as seen by the member that holds no symbols. */
  readonly client: Store
  /** In slot order. */
  readonly peerNames: string[]
  /** The store as seen by a running member. Ask again after restarting that member. */
  store(name: string): Store
  /** Where the member's service keeps its data. */
  directoryOf(name: string): string
  /** Stopping what is stopped succeeds. */
  stop(...names: string[]): Promise<void>
  /** Resolves once the running members can reach these. Starting what runs succeeds. */
  start(...names: string[]): Promise<void>
  close(): Promise<void>
}

interface Member {
  name: string
  privateKey: PrivateKey
  directory: string
  address?: string
  node?: RwmeshNode
}

export async function createTestMesh({
  code = DEFAULT_CODE,
  directory,
}: TestMeshInit = {}): Promise<TestMesh> {
  const founders = await Promise.all(
    meshMembers(code).map(async (member) => {
      const privateKey = await generateKeyPair('Ed25519')
      return { ...member, privateKey, id: peerIdFromPrivateKey(privateKey).toString() }
    }),
  )
  const configuration = await foundStore({
    code,
    members: founders.map(({ name, id, role }) => ({ name, id, role })),
  })
  const root = await emptyFolder(directory)
  const members = new Map<string, Member>(
    founders.map(({ name, privateKey }) => [name, { name, privateKey, directory: join(root, name) }]),
  )
  const everyone = [...members.values()]
  const named = (names: string[]) => names.map((name) => memberNamed(members, name))
  let isClosed = false

  // Starts and stops take turns, so that overlapping calls end as the last of them says.
  const turns = new Locks()
  const inTurn = (work: () => Promise<void>) => turns.run(root, work)

  async function startMember(member: Member): Promise<void> {
    const running = everyone.flatMap(({ name, node }) => (node ? [[name, node.addresses] as const] : []))
    const address =
      member.address ?? (await freeLoopbackAddress(everyone.flatMap((each) => each.address ?? [])))
    // Forgotten until it has worked, so that the next try takes another port.
    member.address = undefined
    member.node = await createNode({
      privateKey: member.privateKey,
      listen: [address],
      directory: member.directory,
      configuration,
      addresses: Object.fromEntries(running),
    })
    member.address = address
  }

  function stopMembers(stopping: Member[]): Promise<void> {
    return forEachConcurrently(stopping, stopping.length, async (member) => {
      const { node } = member
      member.node = undefined
      await node?.stop()
    })
  }

  const mesh: TestMesh = {
    get client() {
      return mesh.store(CLIENT_NAME)
    },
    peerNames: [...members.keys()].filter((name) => name !== CLIENT_NAME),
    store(name) {
      const { node } = memberNamed(members, name)
      if (node === undefined) throw new InvalidInputError(`${name} is stopped; start it first`)
      return node.store
    },
    directoryOf: (name) => memberNamed(members, name).directory,
    stop: (...names) => inTurn(() => stopMembers(named(names))),
    start: (...names) =>
      inTurn(async () => {
        if (isClosed) throw new InvalidInputError('the mesh is closed')
        // One by one: each dials all that run before it resolves, which connects every pair.
        for (const member of named(names)) {
          if (member.node === undefined) await retryOnTakenPort(() => startMember(member))
        }
      }),
    close: () =>
      inTurn(async () => {
        isClosed = true
        await stopMembers(everyone)
        if (directory === undefined) await rm(root, { recursive: true, force: true, maxRetries: 5 })
      }),
  }
  try {
    await mesh.start(...members.keys())
    return mesh
  } catch (error) {
    await mesh.close()
    throw error
  }
}

async function emptyFolder(path: string | undefined): Promise<string> {
  if (path === undefined) return mkdtemp(join(tmpdir(), 'rwmesh-test-'))
  await mkdir(path, { recursive: true })
  if ((await readdir(path)).length === 0) return resolve(path)
  throw new InvalidInputError(`${path} is not empty; a test mesh is a new store, so give it a new folder`)
}
