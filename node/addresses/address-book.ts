import { setMaxListeners } from 'node:events'
import { readFile } from 'node:fs/promises'
import { type Multiaddr, multiaddr } from '@multiformats/multiaddr'
import { InvalidInputError } from '../../protocol/errors.ts'
import { MAX_MEMBERS } from '../../protocol/limits.ts'
import { quoted } from '../../protocol/names.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { writeJson } from '../os/durable.ts'
import { type AddressRecord, openRecord } from './records.ts'
import type { Roster } from './roster.ts'

export const MAX_ADDRESSES = 16
const MAX_ADDRESS_LENGTH = 512
const MAX_OVERHEARD = 4
const RECORDS_FORMAT = 1

/** Each source has its own place, so that a less trusted one never pushes out a more trusted one. */
interface Entry {
  /** From the member itself. */
  announced?: string[]
  /** From the member, by way of any other. */
  record?: AddressRecord
  /** From anybody on the LAN. Newest first, and never stored. */
  overheard?: string[]
  /** The members that it offers to relay to. Never stored. */
  neighbours?: ReadonlySet<string>
}

/** Where the members can be dialled. Unlike libp2p's peer store, it lets no address expire. Noise checks who answers. */
export class AddressBook {
  /** Until this time, by `performance.now`, a dial that has run out of addresses waits for more. */
  expectsNewsUntilMs = 0

  readonly #entries = new Map<string, Entry>()
  readonly #listeners = new Set<(memberId: string) => void>()
  readonly #closing = new AbortController()
  #saved: Promise<void> = Promise.resolve()
  #isSaveQueued = false

  private constructor(
    private readonly path: string,
    private readonly roster: Roster,
    private readonly hints: ReadonlyMap<string, string[]>,
  ) {
    setMaxListeners(0, this.closed)
  }

  /** `hints` is by member name. One that names no member waits until there is one. */
  static async load(
    path: string,
    roster: Roster,
    hints: Record<string, readonly string[]>,
  ): Promise<AddressBook> {
    const checked = (addresses: readonly string[]) =>
      addresses.map((address) => withoutPeerId(parseAddress(address)))
    const byName = new Map(Object.entries(hints).map(([name, addresses]) => [name, checked(addresses)]))
    const book = new AddressBook(path, roster, byName)
    // The file is only a cache, so damage is ignored: members announce themselves again when they dial.
    const stored = Object(await readFile(path, 'utf8').then(JSON.parse).catch(ignore))
    const records = Object(stored.signed?.format === RECORDS_FORMAT && stored.signed.records)
    for (const { id } of roster.members) {
      book.#entry(id).announced = usable(stored[id])
      const record = await openRecord(records[id], ({ memberId }) => memberId === id).catch(ignore)
      if (record) book.#entry(id).record = record
    }
    book.#forgetLeavers()
    return book
  }

  /** Aborts when the node stops, which ends the dials under way. */
  get closed(): AbortSignal {
    return this.#closing.signal
  }

  /** The likeliest first. */
  addressesOf(memberId: string): Multiaddr[] {
    const { overheard = [], record, announced = [] } = this.#entries.get(memberId) ?? {}
    const member = this.roster.members.find(({ id }) => id === memberId)
    const hints = (member && this.hints.get(member.name)) ?? []
    return [...new Set([...overheard, ...hints, ...usable(record?.addresses), ...announced])]
      .sort((a, b) => Number(isLoopback(a)) - Number(isLoopback(b)))
      .map((address) => multiaddr(address).encapsulate(`/p2p/${memberId}`))
  }

  /** One address through each member that offers to relay to this one. */
  circuitsTo(memberId: string): Multiaddr[] {
    return [...this.#entries]
      .filter(([, { neighbours }]) => neighbours?.has(memberId))
      .map(([relayId]) => multiaddr(`/p2p/${relayId}/p2p-circuit/p2p/${memberId}`))
  }

  recordOf(memberId: string): AddressRecord | undefined {
    return this.#entries.get(memberId)?.record
  }

  learn(memberId: string, announced: readonly string[]): void {
    const addresses = usable(announced)
    if (addresses.length === 0 || addresses.join() === this.#entry(memberId).announced?.join()) return
    this.#entry(memberId).announced = addresses
    this.#save()
    this.#tell(memberId)
  }

  /** Whether a record would be kept: it is a member's, and newer than the one held. */
  wants({ memberId, sequence }: AddressRecord): boolean {
    return this.roster.has(memberId) && sequence > (this.recordOf(memberId)?.sequence ?? -1n)
  }

  learnRecord(record: AddressRecord): void {
    if (!this.wants(record)) return
    this.#entry(record.memberId).record = record
    this.#save()
    this.#tell(record.memberId)
  }

  overhear(memberId: string, addresses: readonly string[]): void {
    if (!this.roster.has(memberId)) return
    const entry = this.#entry(memberId)
    const known = entry.overheard ?? []
    const heard = usable(addresses).slice(0, MAX_OVERHEARD)
    entry.overheard = [...new Set([...heard, ...known])].slice(0, MAX_OVERHEARD)
    if (heard.some((address) => !known.includes(address))) this.#tell(memberId)
  }

  learnNeighbours(relayId: string, memberIds: readonly string[]): void {
    if (!this.roster.has(relayId)) return
    const entry = this.#entry(relayId)
    const known = entry.neighbours
    // The relay may know of a newcomer before this node does.
    entry.neighbours = new Set(memberIds.slice(0, MAX_MEMBERS).filter((id) => id !== relayId))
    for (const id of entry.neighbours) if (this.roster.has(id) && !known?.has(id)) this.#tell(id)
  }

  /** `listener` is told of each member that gains an address or a relay. Returns the function that unsubscribes. */
  subscribe(listener: (memberId: string) => void): () => void {
    this.#listeners.add(listener)
    return () => this.#listeners.delete(listener)
  }

  close(): void {
    this.#closing.abort(new Error('the node has stopped'))
  }

  saved(): Promise<void> {
    return this.#saved
  }

  #entry(memberId: string): Entry {
    const entry = this.#entries.get(memberId) ?? {}
    this.#entries.set(memberId, entry)
    return entry
  }

  #tell(memberId: string): void {
    for (const listener of this.#listeners) listener(memberId)
  }

  /** Drops only members that have left the roster, because a newcomer's addresses come just before it enters. */
  #forgetLeavers(): void {
    let { members } = this.roster
    const unsubscribe = this.roster.subscribe(() => {
      for (const { id } of members) if (!this.roster.has(id) && this.#entries.delete(id)) this.#save()
      members = this.roster.members
    })
    this.closed.addEventListener('abort', unsubscribe)
  }

  #save(): void {
    if (this.#isSaveQueued || this.closed.aborted) return
    this.#isSaveQueued = true
    const write = () => {
      this.#isSaveQueued = false
      const byMember = (pick: (entry: Entry) => unknown) =>
        Object.fromEntries([...this.#entries].map(([id, entry]) => [id, pick(entry)]))
      const signed = { format: RECORDS_FORMAT, records: byMember(({ record }) => record?.envelope) }
      return writeJson(this.path, { ...byMember(({ announced }) => announced), signed })
    }
    this.#saved = this.#saved.then(write).catch(ignore)
  }
}

export function parseAddress(address: string): Multiaddr {
  try {
    const parsed = multiaddr(address)
    if (parsed.getComponents().length > 0) return parsed
  } catch {}
  throw new InvalidInputError(
    `${quoted(String(address))} is not a multiaddr, such as /ip4/127.0.0.1/tcp/4701`,
  )
}

export function withoutPeerId(address: Multiaddr): string {
  return address.toString().replace(/\/p2p\/[^/]+$/, '')
}

export function isLoopback(address: Multiaddr | string): boolean {
  return /^\/(ip4\/127\.|ip6\/::1\/|ip6\/::ffff:(7f..:|127\.)|dns[46]?\/localhost\/|unix\/|memory\/)/.test(
    String(address),
  )
}

function usable(addresses: unknown): string[] {
  return (Array.isArray(addresses) ? addresses : []).slice(0, MAX_ADDRESSES).flatMap((address) => {
    try {
      return address.length <= MAX_ADDRESS_LENGTH ? withoutPeerId(parseAddress(address)) : []
    } catch {
      return []
    }
  })
}
