import { kindOf } from './admission.ts'
import type { Download, OperationOptions } from './api.ts'
import type { Configuration } from './configuration.ts'
import { type Context, createContext } from './coordinator/context.ts'
import { Link } from './coordinator/link.ts'
import { downloadOf } from './coordinator/read.ts'
import { intactStates, scan } from './coordinator/scan.ts'
import type { Disk, Environment, Network } from './environment.ts'
import { Peer, type PeerKind } from './peer/peer.ts'
import { openTables } from './peer/rows.ts'
import { exists, mergeStates } from './records.ts'
import { Refusal } from './refusal.ts'
import { defined } from './support/defined.ts'
import { ignore } from './support/waiting.ts'

export interface SalvagedDisk {
  slot: number
  share: Uint8Array
  /** Its rows will be changed, so they must be a copy. Its files are only read. */
  disk: Disk
}

/** Reads a store from its peers' disks alone. It decides nothing, and trusts even a rolled-back disk. */
export class Salvage {
  readonly #peers: Peer[]
  readonly #links: Link[]
  readonly #context: Context

  private constructor(
    configuration: Configuration,
    disks: SalvagedDisk[],
    environment: Omit<Environment, 'network' | 'disk'>,
  ) {
    const peers = new Map(
      disks.map((one) => [
        one.slot,
        new Peer({
          ...environment,
          ...one,
          configuration,
          tables: openTables(one.disk),
          historyMs: Infinity,
        }),
      ]),
    )
    this.#peers = [...peers.values()]
    this.#links = configuration.members.map((member) => {
      const network = directTo(peers.get(member.slot ?? -1))
      return new Link(member, configuration, network, environment.clock)
    })
    this.#context = createContext(configuration, this.#links, undefined, environment)
  }

  static async open(
    configuration: Configuration,
    disks: SalvagedDisk[],
    environment: Omit<Environment, 'network' | 'disk'>,
  ) {
    for (const { disk } of disks) {
      const { meta } = openTables(disk)
      await disk.commit([meta.remove('rebuilding'), meta.remove('generation')])
    }
    return new Salvage(configuration, disks, environment)
  }

  /** The last committed version of every object. It is `unsettled` if these disks leave room for a later one. */
  async *objects(options: OperationOptions = {}): AsyncGenerator<Download> {
    const context = this.#context
    const { signal } = options
    const keyring = await context.keys.keyring('read', signal)
    for await (const scanned of scan(context, { everyOf: context.peers.slots, signal })) {
      const states = intactStates(scanned)
      const { committed: record, accepted } = mergeStates(scanned.objectId, states)
      if (!exists(record)) continue
      const unsettled =
        accepted !== undefined || states.length < context.code.r || record.movingTo !== undefined
      yield {
        ...downloadOf(context, { keyring, record, answered: [...scanned.states.keys()] }, options),
        unsettled,
      }
    }
  }

  async close(): Promise<void> {
    for (const link of this.#links) link.close()
    await Promise.all(this.#peers.map((peer) => peer.stop()))
  }
}

/** It passes on no marks, which is how a rolled-back disk still gets its say. */
function directTo(peer: Peer | undefined): Network {
  return {
    disconnect: ignore,
    async request(_, request) {
      if (!peer) throw new Error('its disk is not here')
      const kind = kindOf(request) as PeerKind
      try {
        return { id: 0, [kind]: await peer.answer(kind, defined(request[kind])) }
      } catch (error) {
        const { reason, message } = Refusal.from(error)
        return { id: 0, refusal: { reason, detail: message, configuration: '' } }
      }
    },
  }
}
