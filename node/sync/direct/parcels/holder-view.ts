import type { Role } from '../../../../protocol/api.ts'
import { MAX_PAGE_ENTRIES } from '../../../../protocol/limits.ts'
import { HELD_IN_ALL, KEEP_PARCEL_MS, MAX_ENVELOPE_BYTES } from '../../../../protocol/parcels/limits.ts'
import {
  type ListedCard,
  type ListedParcel,
  RefusalReason,
  type ReleaseParcelsRequest,
} from '../../../../protocol/schema/index.ts'
import { isId } from '../../../../protocol/support/ids.ts'
import { forEachAndDrain, orAborted } from '../../../../protocol/support/waiting.ts'
import type { Transfer } from '../../../../protocol/traffic/transfer.ts'
import type { Answer, NeighbourKind, Question } from '../../../../protocol/wire/messages.ts'
import { isRefusal, Refusal } from '../../../../protocol/wire/refusal.ts'
import type { Cards } from './cards.ts'
import { membersThatRead, type ParcelContext, paceOf } from './context.ts'
import { openHead, type Parcel, SEALED_CHUNK_BYTES } from './format.ts'
import { CARD_RETRY_MS, HEADS_IN_FLIGHT, MAX_OPENED_HEAD_BYTES } from './limits.ts'

/** A parcel at a holder. */
export interface Sighted {
  /** The holder's word, which nothing vouches for. */
  listed: ListedParcel
  /** Absent until its head has been opened, and for one that is unusable. */
  parcel?: Parcel
  /** It is damaged, forged or too old, and is not looked at again. */
  isUnusable?: true
  told?: { verdict: Verdict; timesUp: number }
}

type Verdict = keyof ReleaseParcelsRequest

export function isWhole({ listed }: Sighted): boolean {
  return listed.receivedBytes === listed.size
}

/** What this member knows of the parcels and cards at one holder. It outlasts the holder's absence. */
export class HolderView {
  /** By id. */
  readonly parcels = new Map<string, Sighted>()
  /** In how many rounds of heartbeats it has answered. */
  timesUp = 0
  #cardSerials = new Map<string, number>()
  #cardsRefusedMs = -Infinity
  readonly #verdicts = new Map<string, Verdict>()
  #heartbeat: object | undefined
  #isPresent = false
  #isBusy = false
  #digest: number | undefined
  /** How often the listing was found to be out of date, and how many of these the last one made up for. */
  #outdated = 1
  #listed = 0

  constructor(
    private readonly context: ParcelContext,
    private readonly cards: Cards,
    readonly member: { id: string; name: string; role: Role },
  ) {}

  /** It has answered the last heartbeat, and every request since. */
  get isPresent(): boolean {
    return this.#isPresent
  }

  /** Whether `parcels` shows all that this member has left or released. */
  get isCurrent(): boolean {
    return this.#isPresent && this.#listed === this.#outdated && this.#verdicts.size === 0
  }

  /** Whether `parcels` has been filled since this node started. */
  get hasListed(): boolean {
    return this.#listed > 0
  }

  /** The parcels that this member has left there. */
  get own(): Sighted[] {
    const ownId = this.context.neighbours.identity.id
    return [...this.parcels.values()].filter(({ listed }) => listed.sender === ownId)
  }

  /** Follows the holder's heartbeats, and starts what is to be asked of it. */
  review(isReachable: boolean): void {
    const heartbeat = isReachable ? this.context.neighbours.heartbeatOf(this.member.id) : undefined
    if (heartbeat !== this.#heartbeat) {
      this.#heartbeat = heartbeat
      if (this.#isPresent !== (heartbeat !== undefined)) this.context.wake()
      this.#isPresent = heartbeat !== undefined
      if (heartbeat) this.timesUp++
      if (heartbeat && (heartbeat.parcelsDigest ?? 0) !== this.#digest) this.listAgain()
    }
    if (!this.#isPresent || this.#isBusy || (this.isCurrent && this.#cardsToGive().length === 0)) return
    this.#isBusy = true
    this.context.spawn(() =>
      this.#catchUp()
        .catch((error) => {
          this.lose()
          throw error
        })
        .finally(() => {
          this.#isBusy = false
        }),
    )
  }

  listAgain(): void {
    this.#outdated++
  }

  /** Takes the holder for away until its next heartbeat. */
  lose(): void {
    this.#isPresent = false
    this.listAgain()
    this.context.wake()
  }

  /** Tells the holder soon. One that does not act on it is told again, at most once for each heartbeat. */
  release(sighted: Sighted, verdict: Verdict): void {
    const { told } = sighted
    if (told?.verdict === verdict && told.timesUp === this.timesUp) return
    sighted.told = { verdict, timesUp: this.timesUp }
    this.#verdicts.set(sighted.listed.id, verdict)
    this.context.wake()
  }

  /** Has the holder drop a parcel, so that its sender leaves a good one. */
  reject(sighted: Sighted): void {
    Object.assign(sighted, { parcel: undefined, isUnusable: true })
    this.release(sighted, 'dropped')
  }

  ask<K extends NeighbourKind>(kind: K, question: Question<K>, transfer?: Transfer): Promise<Answer<K>> {
    const { neighbours, signal } = this.context
    return orAborted(neighbours.ask(this.member.id, kind, question, transfer), signal)
  }

  async #catchUp(): Promise<void> {
    await this.#sendVerdicts()
    const outdated = this.#outdated
    if (this.#listed !== outdated) {
      await this.#fetchCards(await this.#list())
      await this.#openHeads()
      this.#listed = outdated
    }
    await this.#giveCards()
  }

  async #sendVerdicts(): Promise<void> {
    const verdicts = [...this.#verdicts].slice(0, MAX_PAGE_ENTRIES)
    if (verdicts.length === 0) return
    const request: ReleaseParcelsRequest = { taken: [], stored: [], dropped: [] }
    for (const [id, verdict] of verdicts) request[verdict].push(id)
    this.listAgain()
    try {
      await this.ask('releaseParcels', request)
    } finally {
      for (const [id, verdict] of verdicts) if (this.#verdicts.get(id) === verdict) this.#verdicts.delete(id)
    }
  }

  async #list(): Promise<ListedCard[]> {
    const first = await this.ask('listParcels', { after: '', pageBytes: 0 })
    const all = [...first.parcels]
    for (let page = first; page.more && page.parcels.length > 0 && all.length < HELD_IN_ALL.count; ) {
      page = await this.ask('listParcels', { after: all.at(-1)?.id ?? '', pageBytes: 0 })
      all.push(...page.parcels)
    }
    const byId = new Map(all.filter(({ id }) => isId(id)).map((listed) => [listed.id, listed]))
    for (const id of this.parcels.keys()) if (!byId.has(id)) this.parcels.delete(id)
    for (const [id, listed] of byId)
      this.parcels.set(id, Object.assign(this.parcels.get(id) ?? {}, { listed }))
    this.#digest = first.digest
    return first.cards
  }

  async #fetchCards(listed: ListedCard[]): Promise<void> {
    const senders = this.#senders()
    this.#cardSerials = new Map(listed.map(({ owner, serial }) => [owner, serial]))
    const newer = [...this.#cardSerials].filter(
      ([owner, serial]) => senders.has(owner) && serial > this.cards.serialOf(owner),
    )
    await forEachAndDrain(newer, HEADS_IN_FLIGHT, async ([owner]) => {
      const { card } = await this.ask('card', { owner })
      if (card && card.length <= MAX_ENVELOPE_BYTES) await this.cards.learn(owner, card)
    })
  }

  /** This member's own card, and those of members that are not there to bring theirs. */
  #cardsToGive() {
    const { neighbours, clock } = this.context
    if (clock.elapsed() - this.#cardsRefusedMs < CARD_RETRY_MS) return []
    const ownId = neighbours.identity.id
    return [...this.cards.known].filter(
      ([owner, { serial }]) =>
        serial > (this.#cardSerials.get(owner) ?? 0) && (owner === ownId || !neighbours.heartbeatOf(owner)),
    )
  }

  /** A holder that has no room for a card may still have parcels to give. */
  async #giveCards(): Promise<void> {
    for (const [owner, { serial, signed }] of this.#cardsToGive()) {
      try {
        await this.ask('card', { owner, card: signed })
        this.#cardSerials.set(owner, serial)
      } catch (error) {
        if (!(error instanceof Refusal) || error.reason === RefusalReason.AWAY) throw error
        this.#cardsRefusedMs = this.context.clock.elapsed()
      }
    }
  }

  async #openHeads(): Promise<void> {
    const senders = this.#senders()
    // Receipts come last, since they have nothing to give.
    const all = [...this.parcels.values()].sort(
      (a, b) => Number(a.listed.isReceipt) - Number(b.listed.isReceipt),
    )
    let room = MAX_OPENED_HEAD_BYTES
    for (const { listed, parcel, isUnusable } of all) if (parcel || isUnusable) room -= listed.headBytes
    const unopened = all.filter(({ listed, parcel, isUnusable }) => {
      const { sender, headBytes, receivedBytes } = listed
      if (parcel || isUnusable || !senders.has(sender) || receivedBytes < headBytes) return false
      room -= Math.min(headBytes, MAX_ENVELOPE_BYTES)
      return room >= 0
    })
    await forEachAndDrain(unopened, HEADS_IN_FLIGHT, (sighted) =>
      this.#open(sighted).catch((error) => {
        if (!isRefusal(error, RefusalReason.STALE)) throw error
      }),
    )
  }

  async #open(sighted: Sighted): Promise<void> {
    const { neighbours, clock } = this.context
    const { listed } = sighted
    const head = listed.headBytes <= MAX_ENVELOPE_BYTES ? await this.#fetchHead(listed) : undefined
    const parcel = head && (await openHead(neighbours, listed, head))
    // A holder may keep a parcel and show it again when its edits are long forgotten.
    if (parcel && clock.now() - parcel.packedMs <= KEEP_PARCEL_MS) sighted.parcel = parcel
    else if (parcel && parcel.sender !== neighbours.identity.id) sighted.isUnusable = true
    else this.reject(sighted)
  }

  async #fetchHead({ id, headBytes }: ListedParcel): Promise<Uint8Array | undefined> {
    const pieces: Uint8Array[] = []
    for (let offset = 0; offset < headBytes; ) {
      const { chunks } = paceOf(this.context.neighbours, this.member.id, 'download')
      const length = Math.min(chunks * SEALED_CHUNK_BYTES, headBytes - offset)
      const { bytes } = await this.ask('getParcel', { id, offset, length })
      if (bytes.length !== length) return undefined
      pieces.push(bytes)
      offset += length
    }
    return Buffer.concat(pieces)
  }

  #senders(): Set<string> {
    const { neighbours } = this.context
    return new Set([neighbours.identity.id, ...membersThatRead(neighbours).map(({ id }) => id)])
  }
}
