import { setTimeout as sleep } from 'node:timers/promises'
import type { Connection, Stream } from '@libp2p/interface'
import { MAX_MEMBERS } from '../../protocol/limits.ts'
import { notAMember } from '../../protocol/wire/admission.ts'
import type { AddressBook } from '../addresses/address-book.ts'
import { memberConnections } from '../addresses/connections.ts'
import { openRecord } from '../addresses/records.ts'
import type { Roster } from '../addresses/roster.ts'
import { Frames } from '../transport/frames.ts'
import type { DiscoveryComponents } from './components.ts'

export const ADDRESSES_PROTOCOL = '/rwmesh/addresses/1.0.0'

const OPEN_TIMEOUT_MS = 10_000
/** From one opening of a stream to the next. */
const REOPEN_PAUSE_MS = 1000
const MAX_UPDATE_BYTES = 64 * 1024
const MAX_UNCHECKED_RECORDS = 2 * MAX_MEMBERS

/** One frame, as JSON. */
interface AddressUpdate {
  /** Any member's signed record. */
  record?: string
  /** The members to which the sender can relay now. Replaces its last list. */
  neighbours?: string[]
}

/** The stream to one member, and what that member has been sent on it. */
interface Recipient {
  connection: Connection
  frames?: Frames
  /** The stream has ended, and it is time for another. */
  isDue?: boolean
  sequences: Map<string, bigint>
  neighbours?: string
}

/** Passes addresses among members. Each opens a one-way stream to each other, and sends what is new. */
export class AddressExchange {
  readonly #recipients = new Map<string, Recipient>()
  readonly #incoming = new Map<string, Frames>()
  /** `Frames` needs a counter. These bytes do not count as the store's traffic. */
  readonly #traffic = { bytesSent: 0, bytesReceived: 0 }
  #memberIds = new Set<string>()

  constructor(
    private readonly components: DiscoveryComponents,
    private readonly roster: Roster,
    private readonly book: AddressBook,
    private readonly relays: boolean,
  ) {}

  start(): Promise<void> {
    this.#followRoster()
    return this.components.registrar.handle(ADDRESSES_PROTOCOL, (stream, connection) =>
      this.#listen(stream, connection),
    )
  }

  async stop(): Promise<void> {
    await this.components.registrar.unhandle(ADDRESSES_PROTOCOL)
    for (const frames of this.#incoming.values()) frames.end()
    for (const { frames } of this.#recipients.values()) frames?.end()
    this.#recipients.clear()
  }

  /** Brings every connected member up to date. */
  tellAll(): void {
    this.#followRoster()
    const connections = memberConnections(this.components.connectionManager, this.roster)
    for (const id of this.#memberIds) if (!connections.get(id)?.direct) this.book.learnNeighbours(id, [])
    for (const [id, { connection, frames, isDue }] of this.#recipients) {
      if (connection === connections.get(id) && !isDue) continue
      frames?.end()
      this.#recipients.delete(id)
    }
    const neighbours = this.relays
      ? [...connections].flatMap(([id, { direct }]) => (direct ? id : [])).sort()
      : []
    for (const [id, connection] of connections) {
      const recipient = this.#recipients.get(id)
      if (recipient) this.#tell(recipient, neighbours)
      else void this.#open(id, connection)
    }
  }

  /** A newcomer's record is dropped if it comes before the roster has it. Ending a stream makes its sender start over. */
  #followRoster(): void {
    const ids = this.roster.members.map(({ id }) => id)
    const hasGrown = ids.some((id) => !this.#memberIds.has(id))
    this.#memberIds = new Set(ids)
    for (const [id, frames] of this.#incoming) if (hasGrown || !this.roster.has(id)) frames.end()
  }

  async #open(memberId: string, connection: Connection): Promise<void> {
    const recipient: Recipient = { connection, sequences: new Map() }
    this.#recipients.set(memberId, recipient)
    const pause = sleep(REOPEN_PAUSE_MS, undefined, { ref: false })
    const onEnd = async () => {
      await pause
      recipient.isDue = true
      if (this.#recipients.get(memberId) === recipient) this.tellAll()
    }
    try {
      const stream = await connection.newStream(ADDRESSES_PROTOCOL, {
        signal: AbortSignal.timeout(OPEN_TIMEOUT_MS),
      })
      recipient.frames = new Frames(stream, this.#traffic, { onFrame: () => recipient.frames?.end(), onEnd })
      if (this.#recipients.get(memberId) === recipient) this.tellAll()
      else recipient.frames.end()
    } catch (error) {
      // A member that does no discovery is not asked again on this connection.
      if (Object(error).name !== 'UnsupportedProtocolError') await onEnd()
    }
  }

  #tell(recipient: Recipient, neighbours: string[]): void {
    const { frames, sequences } = recipient
    if (!frames) return
    const send = (update: AddressUpdate) => frames.send(Buffer.from(JSON.stringify(update)))
    // A member is sent its own record too, so that it can outnumber it after a restore or a clock that went back.
    for (const id of this.#memberIds) {
      const record = this.book.recordOf(id)
      if (!record || record.sequence === sequences.get(id)) continue
      sequences.set(id, record.sequence)
      send({ record: record.envelope })
    }
    if (recipient.neighbours === neighbours.join()) return
    recipient.neighbours = neighbours.join()
    send({ neighbours })
  }

  #listen(stream: Stream, { remotePeer, direct }: Connection): void {
    const senderId = remotePeer.toString()
    if (!this.roster.has(senderId)) {
      stream.abort(notAMember())
      return
    }
    const { book } = this
    let unchecked = 0
    const check = async (envelope: string) => {
      if (++unchecked > MAX_UNCHECKED_RECORDS) throw new Error('too many records at once')
      const record = await openRecord(envelope, (candidate) => book.wants(candidate))
      if (record) book.learnRecord(record)
      unchecked--
    }
    const onFrame = (frame: Uint8Array) => {
      if (frame.length > MAX_UPDATE_BYTES) throw new Error('a frame is over the limit')
      const { record, neighbours }: AddressUpdate = JSON.parse(Buffer.from(frame).toString())
      if (record !== undefined) check(record).catch((error) => frames.end(error))
      // A circuit cannot run inside another.
      if (Array.isArray(neighbours) && direct) book.learnNeighbours(senderId, neighbours)
    }
    const onEnd = () => this.#incoming.delete(senderId)
    this.#incoming.get(senderId)?.end()
    const frames: Frames = new Frames(stream, this.#traffic, { onFrame, onEnd })
    this.#incoming.set(senderId, frames)
  }
}
