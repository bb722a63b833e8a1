import type { Download, OperationOptions } from '../api.ts'
import type { Configuration } from '../configuration.ts'
import { hasIntactQuorum, mergedState, scan } from '../coordinator/consensus/scan.ts'
import { branchName, compareHistories } from '../coordinator/consensus/splits.ts'
import { type Context, createContext, findShape } from '../coordinator/context.ts'
import { downloadOf } from '../coordinator/objects/download.ts'
import type { Disk, Environment, Identity, Network } from '../environment.ts'
import { DamagedError } from '../errors.ts'
import { withReshapeDone } from '../fleet/amendments.ts'
import { Chain } from '../fleet/chain.ts'
import { Peer, type PeerKind } from '../peer/peer.ts'
import { exists } from '../records.ts'
import { Link } from '../rpc/link.ts'
import { defined } from '../support/defined.ts'
import { ignore } from '../support/waiting.ts'
import { openTables } from '../tables/tables.ts'
import { createActivity } from '../traffic/activity.ts'
import { kindOf } from '../wire/admission.ts'
import { greetingIn, OWN_HELLO } from '../wire/greeting.ts'
import { Refusal } from '../wire/refusal.ts'

export interface RecoveredDisk {
  /** The one in its manifest. */
  configuration: Configuration
  identity: Identity
  /** Its rows will be changed, so they must be a copy. Its files are only read. */
  disk: Disk
}

/** Reads a store from its peers' disks alone. It decides nothing, and trusts even a rolled-back disk. */
export class OfflineReader {
  readonly #peers: Peer[] = []
  readonly #links = new Map<string, Link>()
  readonly #context: Context
  /** Too few of the disks are whole, or a reshape was under way and they are enough for only one of its two codes. */
  readonly #isPartial: boolean

  private constructor(
    disks: RecoveredDisk[],
    environment: Omit<Environment, 'network' | 'disk'>,
    areWhole: boolean,
  ) {
    const opened = disks.map(withChain)
    const configuration = readableConfiguration(opened)
    this.#isPartial =
      !areWhole || (opened.some(({ place }) => place.configuration.former) && !configuration.former)
    const { storeId, members } = configuration
    for (const { id, name } of members) {
      const found = opened.find(({ identity }) => identity.id === id)
      // A disk that slept through changes of the fleet is brought up to date.
      found?.place.note(configuration)
      const place = { configuration, slotIn: (codedIn: number) => found?.place.slotIn(codedIn) }
      const peer = found && new Peer({ ...environment, ...found, place, historyMs: Infinity })
      if (peer) this.#peers.push(peer)
      const link = new Link({ id, name }, { ...environment, storeId, network: directTo(peer) })
      link.greeting = greetingIn(OWN_HELLO)
      this.#links.set(id, link)
    }
    this.#context = createContext(configuration, {
      ...environment,
      activity: createActivity(environment.clock),
      linkTo: (id) => this.#links.get(id),
      latest: () => this.#context,
    })
  }

  static async open(
    disks: RecoveredDisk[],
    environment: Omit<Environment, 'network' | 'disk'>,
    { areWhole = true } = {},
  ) {
    for (const { disk } of disks) {
      const { meta } = openTables(disk)
      await disk.commit([meta.remove('rebuilding'), meta.remove('generation')])
    }
    return new OfflineReader(disks, environment, areWhole)
  }

  /**
   * The last committed version of every object, and of each branch of a split one. It is `unsettled` if these disks leave
   * room for a later one.
   */
  async *objects(options: OperationOptions = {}): AsyncGenerator<Download> {
    const context = this.#context
    const { signal } = options
    const keyring = await context.keys.keyring('read', signal)
    let outOfReach = 0
    for await (const scanned of scan(context, { everyOf: context.peers.seats, signal })) {
      const { committed, accepted } = mergedState(scanned)
      const { split } = await compareHistories(context, scanned, signal)
      for (const [index, record] of (split?.branches ?? [committed]).entries()) {
        if (!exists(record)) continue
        if (!findShape(context, record) || record.keyEpoch > keyring.keyEpoch) {
          outOfReach++
          continue
        }
        const unsettled =
          this.#isPartial ||
          (accepted ?? split ?? record.movingTo) !== undefined ||
          !hasIntactQuorum(context, scanned)
        const download = downloadOf(
          context,
          { keyring, record, answered: [...scanned.states.keys()] },
          options,
        )
        yield {
          ...download,
          unsettled,
          name: index === 0 ? download.name : branchName(download.name, record),
        }
      }
    }
    if (outOfReach > 0)
      throw new DamagedError(
        `a reshape was under way, and ${outOfReach} more objects need r disks of its other code`,
      )
  }

  async close(): Promise<void> {
    for (const link of this.#links.values()) link.close()
    await Promise.all(this.#peers.map((peer) => peer.stop()))
  }
}

/** Whether the disks are those of r peers. */
export function areEnough(disks: RecoveredDisk[]): boolean {
  if (disks.length === 0) return false
  const { hasNew, hasOld } = quorumsAmong(disks, readableConfiguration(disks.map(withChain)))
  return hasNew && hasOld
}

/** Whether the disks are those of r peers of the code, and of the former code if there is one. */
function quorumsAmong(disks: { identity: Identity }[], { code, former, members }: Configuration) {
  const present = members.filter(({ id }) => disks.some(({ identity }) => identity.id === id))
  const count = (field: 'slot' | 'formerSlot') =>
    present.filter((member) => member[field] !== undefined).length
  return { hasNew: count('slot') >= code.r, hasOld: count('formerSlot') >= (former?.code.r ?? 0) }
}

function withChain(one: RecoveredDisk) {
  const tables = openTables(one.disk)
  return { ...one, tables, place: new Chain(one.configuration, tables, one.identity) }
}

/** The newest configuration, or during a reshape, that of the only code for which the disks are enough. */
function readableConfiguration(
  disks: { identity: Identity; configuration: Configuration; place: Chain }[],
): Configuration {
  const newest = defined(disks.map(({ place }) => place.configuration).sort((a, b) => b.epoch - a.epoch)[0])
  const { former, codedIn = 1 } = newest
  const { hasNew, hasOld } = quorumsAmong(disks, newest)
  if (!former || hasNew === hasOld) return newest
  if (hasNew) return withReshapeDone(newest)
  const known: Configuration[] = disks.flatMap(({ configuration, place }) => [
    configuration,
    ...place.page(codedIn - 2, codedIn - 1).map(({ json }) => JSON.parse(json)),
  ])
  return known.find(({ epoch }) => epoch === codedIn - 1) ?? newest
}

/** Calls the peer directly. It passes on no marks, so a disk that was rolled back does not lose its vote. */
function directTo(peer: Peer | undefined): Network {
  return {
    disconnect: ignore,
    async request(_, request) {
      if (!peer) throw new Error('its disk is not here')
      const kind = kindOf(request) as PeerKind
      try {
        return { id: 0, epoch: 0, [kind]: await peer.answer(kind, defined(request[kind])) }
      } catch (error) {
        return { id: 0, epoch: 0, refusal: Refusal.from(error).reply }
      }
    },
  }
}
