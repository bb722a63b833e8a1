import { existsSync } from 'node:fs'
import { mkdir } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import type { CodeParameters } from '../../protocol/api.ts'
import { BusyError, InvalidInputError, StoreError } from '../../protocol/errors.ts'
import { forEachAndDrain } from '../../protocol/support/waiting.ts'
import { findDaemon } from '../control/endpoint.ts'
import { greetDaemon } from '../control/handshake.ts'
import { MAX_START_MS, POLL_MS } from '../control/limits.ts'
import { type Cases, ifRunningOrStopped } from '../control/running-or-stopped.ts'
import { openSession, type Session } from '../control/session.ts'
import { killDaemon, stopDaemon } from '../control/stop.ts'
import { type Home, homeAt } from '../home/layout.ts'
import { hasCode, readVersionedJson, writeVersionedJson } from '../os/files.ts'
import { tryLock } from '../os/lock.ts'
import { shareAddresses } from './addresses.ts'
import {
  areConditions,
  type Conditions,
  type LinkChange,
  NO_CONDITIONS,
  withLink,
  withPartition,
} from './conditions.ts'
import { findMeshMember, isClientCount, meshMembers } from './members.ts'
import { isPortTaken, retryOnTakenPort } from './ports.ts'

const FORMAT = 1
const MAX_STARTING = 8
const MAX_STOPPING = 64
const MAX_PING_MS = 3000

interface MeshManifest {
  code: CodeParameters
  /** Absent in a mesh from an earlier release, which has one client. */
  clients?: number
}

export interface ProcessStatus {
  name: string
  home: string
  /** Null if no process runs. */
  pid: number | null
  /** Whether it answers. A suspended process has a pid and is not up. */
  up: boolean
  /** Set if its release is too old or too new to take calls from this one. */
  otherRelease?: true
}

export interface StartOptions {
  /** Leave the nodes running after their sessions close. */
  keep: boolean
  signal?: AbortSignal
}

/** A store whose members are all processes on this machine, with their homes in one folder. */
export class LocalMesh {
  private readonly homes: Map<string, Home>

  private constructor(
    readonly folder: string,
    readonly code: CodeParameters,
    private readonly clients = 1,
  ) {
    this.homes = new Map(meshMembers(code, clients).map(({ name }) => [name, homeAt(join(folder, name))]))
  }

  static async open(folder: string): Promise<LocalMesh> {
    const manifest = await readManifest(folder)
    if (manifest) return new LocalMesh(resolve(folder), manifest.code, manifest.clients)
    throw new InvalidInputError(`there is no mesh in ${resolve(folder)}; make one with "rwmesh mesh up"`)
  }

  /** The mesh that `home` belongs to, if any. */
  static async around(home: Home): Promise<LocalMesh | undefined> {
    const folder = dirname(home.root)
    // Any other program may keep a file of that name beside a home.
    const mesh = await LocalMesh.open(folder).catch(() => undefined)
    return mesh?.nameOf(home) === undefined ? undefined : mesh
  }

  static async openOrCreate(
    folder: string,
    code?: CodeParameters,
    signal?: AbortSignal,
    clients?: number,
  ): Promise<LocalMesh> {
    if ((await readManifest(folder)) === undefined) {
      // Only founding needs libp2p and the codec, so they are loaded no sooner.
      const { DEFAULT_CODE } = await import('../fleet/create-store.ts')
      // An impossible code is refused here, before any folder is made.
      const fresh = new LocalMesh(resolve(folder), code ?? DEFAULT_CODE, clients)
      await mkdir(fresh.folder, { recursive: true }).catch((error) => {
        if (!hasCode(error, 'EEXIST', 'ENOTDIR')) throw error
        throw new InvalidInputError(`${fresh.folder} is not a folder; use another --dir`)
      })
      await fresh.exclusively(async () => (await readManifest(folder)) ?? fresh.create(), signal)
    }
    const mesh = await LocalMesh.open(folder)
    if (clients !== undefined && clients !== mesh.clients) {
      throw new InvalidInputError(
        `the mesh in ${mesh.folder} was made with --clients ${mesh.clients}; leave out --clients, or use another --dir`,
      )
    }
    if (code === undefined || isDeepStrictEqual(code, mesh.code)) return mesh
    const { k, r, w, n } = mesh.code
    throw new InvalidInputError(
      `the mesh in ${mesh.folder} has the code ${k},${r},${w},${n}; leave out --code, or use another --dir`,
    )
  }

  get names(): string[] {
    return [...this.homes.keys()]
  }

  home(name: string): Home {
    return findMeshMember(this.homes, name)
  }

  nameOf({ root }: Home): string | undefined {
    return this.names.find((name) => this.home(name).root === root)
  }

  /** Resolves once the members serve, with a session of each by name, which the caller closes. */
  async start(names: string[], options: StartOptions): Promise<Map<string, Session>> {
    const sessions = new Map<string, Session>()
    const starting = this.homesOf(names)
    const startOne = async (name: string) => sessions.set(name, await openSession(this.home(name), options))
    try {
      await this.exclusively(async () => {
        await shareAddresses(this.homes)
        await forEachAndDrain(starting.keys(), MAX_STARTING, (name) =>
          startOne(name).catch((error) => isPortTaken(error) || Promise.reject(error)),
        )
        // Members whose ports were taken get new ones in turn, so that each is told the new ports of the others.
        for (const name of starting.keys()) {
          if (sessions.has(name)) continue
          await retryOnTakenPort(async () => {
            await shareAddresses(this.homes, name)
            await startOne(name)
          })
        }
      }, options.signal)
      return sessions
    } catch (error) {
      await Promise.all([...sessions.values()].map((session) => session.close()))
      throw error
    }
  }

  stop(names: string[]): Promise<void> {
    return forEachAndDrain(this.homesOf(names).values(), MAX_STOPPING, stopDaemon)
  }

  kill(names: string[]): Promise<void> {
    return forEachAndDrain(this.homesOf(names).values(), MAX_STOPPING, killDaemon)
  }

  /** The conditions are kept in a file, which each member reads when it starts and whenever it is told to. */
  async conditions(): Promise<Conditions> {
    const stored = await readVersionedJson<Conditions>(conditionsFile(this.folder), FORMAT, areConditions)
    return stored ? { links: stored.links, partition: stored.partition } : NO_CONDITIONS
  }

  async link(name: string, change: LinkChange, signal?: AbortSignal): Promise<void> {
    findMeshMember(this.homes, name)
    await this.impose([name], async () => withLink(await this.conditions(), name, change), signal)
  }

  async partition(sides: string[][], signal?: AbortSignal): Promise<void> {
    const next = async () => withPartition(await this.conditions(), sides, this.homes)
    await this.impose(this.names, next, signal)
    await this.pingMembers(signal)
  }

  /** Clears all conditions without reading the old ones, so it also mends a damaged conditions file. */
  async heal(signal?: AbortSignal): Promise<void> {
    await this.impose(this.names, async () => NO_CONDITIONS, signal)
    await this.pingMembers(signal)
  }

  async damage(name: string, object: string, signal?: AbortSignal): Promise<void> {
    const home = this.home(name)
    const stopped = () => Promise.reject(new InvalidInputError(`${name} is stopped; start it first`))
    if (!existsSync(home.root)) return stopped()
    await ifRunningOrStopped(
      home,
      { running: ({ mesh }) => mesh.damage(object, { signal }), stopped },
      signal,
    )
  }

  status(): Promise<ProcessStatus[]> {
    return Promise.all([...this.homes].map(([name, home]) => processStatus(name, home)))
  }

  /** Unlike `status`, it asks nothing of the processes, and so never waits for one. */
  processes(): Promise<{ name: string; running: boolean }[]> {
    return Promise.all(
      [...this.homes].map(async ([name, home]) => ({
        name,
        running: (await findDaemon(home)) !== undefined,
      })),
    )
  }

  /** Refuses an unknown name before anything is done to the others. */
  private homesOf(names: string[]): Map<string, Home> {
    return new Map(names.map((name) => [name, this.home(name)]))
  }

  /** Saves the next conditions, and tells each running member in `names` to apply them. */
  private async impose(
    names: string[],
    next: () => Promise<Conditions>,
    signal?: AbortSignal,
  ): Promise<void> {
    const save = async () => writeVersionedJson(conditionsFile(this.folder), FORMAT, await next())
    await this.exclusively(save, signal)
    await this.onRunning(names, ({ mesh }) => mesh.reloadConditions({ signal }), signal)
  }

  /** Makes each member ping the others. It would otherwise not notice who is reachable until its next heartbeat. */
  private pingMembers(signal?: AbortSignal): Promise<void> {
    return this.onRunning(this.names, ({ store }) => store.status({ signal }), signal)
  }

  /** A member that fails does not keep the others from being asked. Its error then names it. */
  private async onRunning(names: string[], running: Cases<unknown>['running'], signal?: AbortSignal) {
    const ask = async (name: string, home: Home) => {
      try {
        if (existsSync(home.root))
          await ifRunningOrStopped(home, { running, stopped: async () => {} }, signal)
      } catch (error) {
        if (error instanceof StoreError) error.message = `${name} has not taken the change: ${error.message}`
        throw error
      }
    }
    const outcomes = await Promise.allSettled([...this.homesOf(names)].map(([name, home]) => ask(name, home)))
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
  }

  private async create(): Promise<void> {
    for (const home of this.homes.values()) {
      if (!existsSync(home.storeFolder) && !existsSync(home.lockFile)) continue
      throw new InvalidInputError(
        `${home.root} is in use by a store, but ${manifestFile(this.folder)} is missing; use another --dir`,
      )
    }
    const { foundHomes } = await import('./found-homes.ts')
    await foundHomes(this.code, this.homes)
    // Last, so that a creation that was cut short is simply done again.
    await writeVersionedJson(manifestFile(this.folder), FORMAT, { code: this.code, clients: this.clients })
  }

  private async exclusively<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    for (let waitedMs = 0; waitedMs < MAX_START_MS; waitedMs += POLL_MS) {
      signal?.throwIfAborted()
      const unlock = tryLock(join(this.folder, 'mesh.lock'))
      if (unlock) return work().finally(unlock)
      await sleep(POLL_MS)
    }
    throw new BusyError(`another command is starting the mesh in ${this.folder}; try again when it has ended`)
  }
}

function manifestFile(folder: string): string {
  return join(folder, 'mesh.json')
}

function conditionsFile(folder: string): string {
  return join(folder, 'conditions.json')
}

function readManifest(folder: string): Promise<MeshManifest | undefined> {
  return readVersionedJson<MeshManifest>(
    manifestFile(folder),
    FORMAT,
    ({ code, clients = 1 }) => code instanceof Object && isClientCount(clients),
  )
}

async function processStatus(name: string, home: Home): Promise<ProcessStatus> {
  const endpoint = await findDaemon(home)
  if (endpoint === undefined) return { name, home: home.root, pid: null, up: false }
  const greeting = await greetDaemon(endpoint, AbortSignal.timeout(MAX_PING_MS)).catch(() => undefined)
  greeting?.channel.close()
  const status = { name, home: home.root, pid: endpoint.pid, up: greeting !== undefined }
  return greeting?.mismatch ? { ...status, otherRelease: true } : status
}
