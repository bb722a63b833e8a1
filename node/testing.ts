/// <reference lib="esnext.disposable" preserve="true" />
import './platform/check-on-load.ts'
import './os/shim.ts'
import { mkdir, mkdtemp, readdir, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { generateKeyPair } from '@libp2p/crypto/keys'
import type { PrivateKey } from '@libp2p/interface'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import type { CodeParameters, RateLimits, Role, Store } from '../protocol/api.ts'
import { InvalidInputError } from '../protocol/errors.ts'
import { Locks } from '../protocol/support/locks.ts'
import { DEFAULT_CODE, foundStore } from './fleet/create-store.ts'
import {
  type Conditions,
  type LinkChange,
  lineOf,
  NO_CONDITIONS,
  withLink,
  withPartition,
} from './mesh/conditions.ts'
import { CLIENT_NAME, findMeshMember, meshMembers } from './mesh/members.ts'
import { createMeshNode, type MeshNode } from './mesh/mesh-node.ts'
import { freeLoopbackAddress, retryOnTakenPort } from './mesh/ports.ts'
import { mergeLimits } from './units/rates.ts'

export type { LinkChange }

export interface TestMeshInit {
  /** Default: k = 2, r = 3, w = 4, n = 5. */
  code?: CodeParameters
  /** How many members hold no symbols: `client`, `client2` and so on. Default: 1. */
  clients?: number
  /** A new or empty folder, which `close` leaves in place. Default: a temporary one, which it removes. */
  directory?: string
}

/** peer1 … peerN and the clients, all in this process, with real TCP and Noise on loopback and real files. */
export interface TestMesh extends AsyncDisposable {
  /** The store as seen by the first member that holds no symbols. */
  readonly client: Store
  /** In slot order. */
  readonly peerNames: string[]
  readonly clientNames: string[]
  /** The store as seen by a running member. Ask again after restarting that member. */
  store(name: string): Store
  /** Where the member's service keeps its data. */
  directoryOf(name: string): string
  /** Stopping what is stopped succeeds. */
  stop(...names: string[]): Promise<void>
  /** Resolves once the running members can reach these. Starting what runs succeeds. */
  start(...names: string[]): Promise<void>
  /** Slows down a member's own line. Like a partition, it holds at once, and outlasts a restart of the member. */
  link(name: string, change: LinkChange): Promise<void>
  /**
   * Members on different sides no longer reach each other. Those that are not named reach every side,
   * unless only one side is given: then they form the other. It replaces any earlier partition.
   */
  partition(...sides: (readonly string[])[]): Promise<void>
  /** Ends the partition and clears every line. Resolves once the running members reach each other. */
  heal(): Promise<void>
  /** Rots the start of a running peer's symbol of an object, as a failing disk would. */
  damage(name: string, object: string): Promise<void>
  /** Sets the rate limits that a member keeps to by itself. They outlast its restarts, and `heal`. */
  setLimits(name: string, limits: RateLimits): void
  /** `await using` calls this at the end of the block. */
  close(): Promise<void>
}

interface TestMember {
  name: string
  privateKey: PrivateKey
  directory: string
  address?: string
  limits: RateLimits
  running?: MeshNode
}

export async function createTestMesh({
  code = DEFAULT_CODE,
  clients = 1,
  directory,
}: TestMeshInit = {}): Promise<TestMesh> {
  const founders = await Promise.all(
    meshMembers(code, clients).map(async (member) => {
      const privateKey = await generateKeyPair('Ed25519')
      return { ...member, privateKey, id: peerIdFromPrivateKey(privateKey).toString() }
    }),
  )
  const configuration = await foundStore({
    code,
    members: founders.map(({ name, id, role }) => ({ name, id, role })),
  })
  const root = await emptyFolder(directory)
  const members = new Map<string, TestMember>(
    founders.map(({ name, privateKey }) => [
      name,
      { name, privateKey, directory: join(root, name), limits: {} },
    ]),
  )
  const everyone = [...members.values()]
  const named = (names: string[]) => names.map((name) => findMeshMember(members, name))
  const namesOf = (role: Role) => founders.filter((each) => each.role === role).map(({ name }) => name)
  let conditions = NO_CONDITIONS
  let isClosed = false

  // Changes take turns, so that overlapping calls end as the last of them says.
  const turns = new Locks()
  const inTurn = (work: () => Promise<void>) => turns.run(root, work)

  async function startMember(member: TestMember): Promise<void> {
    const known = everyone.flatMap(({ name, running }) =>
      running ? [[name, running.node.addresses] as const] : [],
    )
    const address =
      member.address ?? (await freeLoopbackAddress(everyone.flatMap((each) => each.address ?? [])))
    // Forgotten until it has worked, so that the next try takes another port.
    member.address = undefined
    const init = {
      privateKey: member.privateKey,
      listen: [address],
      directory: member.directory,
      markFile: `${member.directory}.mark.json`,
      configuration,
      addresses: Object.fromEntries(known),
      ...member.limits,
    }
    member.running = await createMeshNode(init, lineOf(conditions, member.name))
    // They may have been set again while it started.
    member.running.node.setLimits(member.limits)
    member.address = address
  }

  async function stopMembers(stopping: TestMember[]): Promise<void> {
    const stops = stopping.map(async (member) => {
      const { running } = member
      member.running = undefined
      await running?.node.stop()
    })
    // Every member must have ended before the failure of one is thrown.
    await Promise.allSettled(stops)
    await Promise.all(stops)
  }

  function runningMember(name: string): MeshNode {
    const { running } = findMeshMember(members, name)
    if (running === undefined) throw new InvalidInputError(`${name} is stopped; start it first`)
    return running
  }

  function impose(next: Conditions): void {
    if (isClosed) throw new InvalidInputError('the mesh is closed')
    conditions = next
    for (const { name, running } of everyone) running?.line.set(lineOf(conditions, name))
  }

  /** Members would otherwise take each other for away until their next heartbeat. */
  async function pingMembers(): Promise<void> {
    await Promise.all(everyone.map(({ running }) => running?.node.store.status()))
  }

  const mesh: TestMesh = {
    get client() {
      return mesh.store(CLIENT_NAME)
    },
    peerNames: namesOf('member'),
    clientNames: namesOf('client'),
    store: (name) => runningMember(name).node.store,
    directoryOf: (name) => findMeshMember(members, name).directory,
    stop: (...names) => inTurn(() => stopMembers(named(names))),
    start: (...names) =>
      inTurn(async () => {
        if (isClosed) throw new InvalidInputError('the mesh is closed')
        // One by one: each dials all that run before it resolves, which connects every pair.
        for (const member of named(names)) {
          if (member.running === undefined) await retryOnTakenPort(() => startMember(member))
        }
      }),
    link: (name, change) =>
      inTurn(async () => impose(withLink(conditions, findMeshMember(members, name).name, change))),
    partition: (...sides) =>
      inTurn(async () => {
        impose(withPartition(conditions, sides, members))
        await pingMembers()
      }),
    heal: () =>
      inTurn(async () => {
        impose(NO_CONDITIONS)
        await pingMembers()
      }),
    damage: (name, object) => inTurn(() => runningMember(name).damage(object)),
    setLimits(name, limits) {
      const member = findMeshMember(members, name)
      member.limits = mergeLimits(member.limits, limits)
      member.running?.node.setLimits(member.limits)
    },
    [Symbol.asyncDispose]: () => mesh.close(),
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
