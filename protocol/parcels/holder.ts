import zlib from 'node:zlib'
import type { Clock, Disk } from '../environment.ts'
import {
  KEEP_INTERRUPTED_MS,
  MAX_PAGE_BYTES,
  MAX_PAGE_ENTRIES,
  MAX_PAYLOAD_BYTES,
  MIN_PAGE_BYTES,
} from '../limits.ts'
import type { Neighbours } from '../neighbours.ts'
import {
  type CardReply,
  type CardRequest,
  type GetParcelRequest,
  type ListedParcel,
  type ListParcelsReply,
  type ListParcelsRequest,
  type ParcelLabel,
  type PutParcelReply,
  type PutParcelRequest,
  RefusalReason,
  type ReleaseParcelsRequest,
} from '../schema/index.ts'
import { isId } from '../support/ids.ts'
import type { Tables } from '../tables/tables.ts'
import { listedParcelBytes } from '../traffic/costs.ts'
import { isRefusal, Refusal } from '../wire/refusal.ts'
import { HeldCards } from './held-cards.ts'
import { type HeldParcel, HeldParcels, isWhole, keptBytesOf, noSuchParcel } from './held-parcels.ts'
import { KEEP_PARCEL_MS, MAX_ENVELOPE_BYTES } from './limits.ts'

interface ParcelHolderInit {
  neighbours: Neighbours
  disk: Disk
  tables: Tables
  clock: Clock
}

/** Keeps parcels and cards for other members. It opens none, and never asks anything itself. */
export class ParcelHolder {
  readonly #parcels: HeldParcels
  readonly #cards: HeldCards
  /** By member. */
  readonly #digests = new Map<string, number>()

  constructor(private readonly init: ParcelHolderInit) {
    const { neighbours } = init
    const onChange = () => this.#digests.clear()
    this.#parcels = new HeldParcels({ ...init, onChange })
    this.#cards = new HeldCards({ ...init, onChange })
    neighbours.serve('listParcels', (question, { id }) => this.#list(question, id))
    neighbours.serve('putParcel', (question, { id }) => this.#put(question, id))
    neighbours.serve('getParcel', async (question, { id }) => ({ bytes: await this.#get(question, id) }))
    neighbours.serve('releaseParcels', (question, { id }) => this.#release(question, id).then(() => ({})))
    neighbours.serve('card', (question) => this.#swapCard(question))
  }

  /** What giving up all parcels would free. */
  get bytes(): number {
    // Pieces that have come ahead of a gap are not counted as received, and take room all the same.
    const heldBy = (each: HeldParcel) => Math.max(1, Math.min(each.receivedBytes, keptBytesOf(each)))
    return this.#parcels.all.reduce((sum, each) => sum + heldBy(each), 0)
  }

  /** Sums up what a listing would show that member, so that it asks for one only after a change. 0 for nothing. */
  digestFor(memberId: string): number {
    let digest = this.#digests.get(memberId)
    if (digest === undefined) {
      const parcels = this.#visibleTo(memberId).map((each) =>
        [each.id, isWhole(each), each.takenBy.length, each.isReceipt, each.isStored].join(),
      )
      const cards = this.#cards.all.map(({ owner, serial }) => owner + serial).sort()
      digest = [...parcels, ...cards].reduce((sum, line) => zlib.crc32(line, sum), 0)
      this.#digests.set(memberId, digest)
    }
    return digest
  }

  /** For a disk that is short of room: drops the largest parcel, and returns whether there was one. */
  async giveWay(): Promise<boolean> {
    const [largest] = this.#parcels.all.sort((a, b) => keptBytesOf(b) - keptBytesOf(a))
    if (largest) await this.#parcels.drop(largest.id)
    return largest !== undefined
  }

  /** Drops what is too old, what came from a member that is gone, and what the disk has no room for. */
  async tidy(): Promise<void> {
    const { clock, disk } = this.init
    const members = this.#membersThatRead()
    await this.#parcels.dropUnreadable()
    for (const { owner } of this.#cards.all) if (!members.has(owner)) await this.#cards.drop(owner)
    for (const parcel of this.#parcels.all) {
      const keptMs = isWhole(parcel) ? KEEP_PARCEL_MS : KEEP_INTERRUPTED_MS
      if (!members.has(parcel.sender) || Math.abs(clock.now() - parcel.arrivedMs) > keptMs)
        await this.#parcels.drop(parcel.id)
      else if (isWhole(parcel) && !parcel.isReceipt && isTakenByAll(parcel.label, parcel.takenBy, members))
        await this.#note(parcel, {})
    }
    while (this.bytes > 0 && !(await disk.hasRoom(0))) await this.giveWay()
  }

  #list({ after, pageBytes }: ListParcelsRequest, askerId: string): ListParcelsReply {
    const members = this.#membersThatRead()
    const cards = after === '' ? this.#cards.all.filter(({ owner }) => members.has(owner)) : []
    const rest = this.#visibleTo(askerId).filter(({ id }) => id > after)
    const parcels: ListedParcel[] = []
    let room = Math.max(MIN_PAGE_BYTES, Math.min(pageBytes, MAX_PAGE_BYTES / 2))
    for (const { id, sender, label, receivedBytes, takenBy, isReceipt, isStored } of rest) {
      if (room <= 0 || parcels.length === MAX_PAGE_ENTRIES) break
      const { size, headBytes } = label
      const listed = { id, sender, size, headBytes, receivedBytes, takenBy, isReceipt, isStored }
      parcels.push(listed)
      room -= listedParcelBytes(listed)
    }
    return { parcels, more: parcels.length < rest.length, cards, digest: this.digestFor(askerId) }
  }

  async #put({ id, label, offset, bytes }: PutParcelRequest, senderId: string): Promise<PutParcelReply> {
    if (!isId(id) || bytes.length > MAX_PAYLOAD_BYTES) throw malformed('piece')
    if (label) await this.#parcels.open(id, senderId, this.#validLabel(label))
    const parcel = this.#parcels.get(id)
    if (parcel?.sender !== senderId) throw noSuchParcel()
    if (!Number.isSafeInteger(offset) || offset < 0 || offset + bytes.length > parcel.label.size)
      throw malformed('piece')
    await this.#parcels.write(parcel, offset, bytes)
    return { receivedBytes: parcel.receivedBytes }
  }

  async #get({ id, offset, length }: GetParcelRequest, askerId: string): Promise<Uint8Array> {
    if (!Number.isSafeInteger(offset) || offset < 0 || length > MAX_PAYLOAD_BYTES) throw malformed('range')
    const parcel = this.#parcels.get(id)
    if (!parcel || !isVisible(parcel, askerId, this.#membersThatRead())) throw noSuchParcel()
    return this.#parcels.read(parcel, offset, length)
  }

  async #release({ taken, stored, dropped }: ReleaseParcelsRequest, askerId: string): Promise<void> {
    const members = this.#membersThatRead()
    const among = (ids: string[]) =>
      [...new Set(ids)]
        .flatMap((id) => this.#parcels.get(id) ?? [])
        .filter((parcel) => isVisible(parcel, askerId, members))
    const outcomes = await Promise.allSettled([
      ...among(dropped).map(({ id }) => this.#parcels.drop(id)),
      ...among(stored)
        .filter((parcel) => isWhole(parcel) && !parcel.isStored)
        .map((parcel) => this.#note(parcel, { isStored: true })),
      ...among(taken)
        .filter(({ sender, takenBy }) => sender !== askerId && !takenBy.includes(askerId))
        .map((parcel) => this.#note(parcel, { taker: askerId })),
    ])
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
  }

  async #note(parcel: HeldParcel, news: { taker?: string; isStored?: true }): Promise<void> {
    const change = () => {
      const takenBy = [...new Set(parcel.takenBy.concat(news.taker ?? []))]
      const isStored = news.isStored ?? parcel.isStored
      const isReceipt =
        parcel.isReceipt || isStored || isTakenByAll(parcel.label, takenBy, this.#membersThatRead())
      return { takenBy, isStored, isReceipt }
    }
    await this.#parcels.release(parcel, change).catch(unlessGone)
  }

  async #swapCard({ owner, card }: CardRequest): Promise<CardReply> {
    if (!this.#membersThatRead().has(owner)) throw notAReader()
    if (!card) return { card: this.#cards.get(owner) }
    await this.#cards.put(owner, card, () => this.#forgetTaken(owner))
    return {}
  }

  /** A member whose folders or rules have changed may want what it has passed over, or no longer has. */
  async #forgetTaken(memberId: string): Promise<void> {
    for (const parcel of this.#parcels.all) {
      if (!parcel.takenBy.includes(memberId) || parcel.isStored) continue
      const change = () => {
        const { takenBy, isReceipt, isStored } = parcel
        return { takenBy: takenBy.filter((id) => id !== memberId), isReceipt, isStored }
      }
      await this.#parcels.release(parcel, change).catch(unlessGone)
    }
  }

  #validLabel(label: ParcelLabel): ParcelLabel {
    const { recipients, size, headBytes } = label
    const isHead = headBytes > 0 && headBytes <= Math.min(size, MAX_ENVELOPE_BYTES)
    if (!Number.isSafeInteger(size) || !isHead || recipients.length === 0) throw malformed('label')
    const members = this.#membersThatRead()
    if (!recipients.every((id) => members.has(id))) throw notAReader()
    return { recipients: [...new Set(recipients)], size, headBytes }
  }

  /** By id. */
  #visibleTo(memberId: string): HeldParcel[] {
    const { all } = this.#parcels
    if (all.length === 0) return all
    const members = this.#membersThatRead()
    return all.filter((parcel) => isVisible(parcel, memberId, members)).sort((a, b) => (a.id < b.id ? -1 : 1))
  }

  #membersThatRead(): Set<string> {
    const { all, self, identity } = this.init.neighbours
    const members = self ? [...all, { id: identity.id, role: self.role }] : []
    return new Set(members.filter(({ role }) => role !== 'storage').map(({ id }) => id))
  }
}

function isVisible(parcel: HeldParcel, memberId: string, members: Set<string>): boolean {
  if (!members.has(parcel.sender)) return false
  return parcel.sender === memberId || (isWhole(parcel) && parcel.label.recipients.includes(memberId))
}

function isTakenByAll({ recipients }: ParcelLabel, takenBy: string[], members: Set<string>): boolean {
  return recipients.every((id) => takenBy.includes(id) || !members.has(id))
}

function unlessGone(error: unknown): void {
  if (!isRefusal(error, RefusalReason.STALE)) throw error
}

function notAReader(): Refusal {
  return new Refusal(RefusalReason.NOT_ALLOWED, 'it does not know that member as one that may read')
}

function malformed(what: string): Refusal {
  return new Refusal(RefusalReason.MALFORMED, `the request has no valid ${what} of a parcel`)
}
