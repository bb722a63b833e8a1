import type { Offer } from '../../../../protocol/schema/index.ts'
import { rechunk, sameBytes } from '../../../../protocol/support/bytes.ts'
import { pipelined } from '../../../../protocol/support/waiting.ts'
import { Transfer } from '../../../../protocol/traffic/transfer.ts'
import { attempt, StaleError } from '../../errors.ts'
import { CHUNK_BYTES } from '../../limits.ts'
import type { LocalReader } from '../../local/local-reader.ts'
import { blockDigestOf, blocksIn, Hasher } from '../../state/blocks.ts'
import type { SharedFolder } from '../shared-folder.ts'
import { type ParcelContext, paceOf } from './context.ts'
import {
  contentBytesOf,
  keyOf,
  offsetOfChunk,
  type Packed,
  type Parcel,
  SEALED_CHUNK_BYTES,
  sealChunk,
  sealHead,
} from './format.ts'
import { type HolderView, isWhole } from './holder-view.ts'
import { PARCEL_CHUNK_BYTES, SMALL_CONTENT_BYTES } from './limits.ts'

/** The edits of one parcel. */
export interface Batch {
  view: HolderView
  folder: SharedFolder
  offers: Offer[]
  recipients: string[]
}

/** Packs one batch, and leaves it with its holder. */
export class ParcelUpload {
  /** Known from the first request on. */
  parcelId: string | undefined
  sentBytes = 0
  /** The small contents, by hash. They are read first, so that a file that changes cannot spoil the parcel of others. */
  readonly #small = new Map<string, Uint8Array>()

  constructor(
    private readonly context: ParcelContext,
    private readonly batch: Batch,
    private readonly isWanted: () => boolean,
  ) {}

  /** Gives false if it was no longer wanted. It throws a `Refusal`, or `StaleError` if a large file has changed. */
  async run(): Promise<boolean> {
    const { view, recipients } = this.batch
    const offers = await this.#readableOffers()
    if (offers.length === 0) throw new StaleError()
    const begun = this.#findBegun(offers)
    const { parcel, head } = begun ?? (await sealHead(this.context, offers, recipients))
    const { id, size, headBytes } = parcel
    this.parcelId = id
    const transfer = new Transfer(size)
    const put = (offset: number, bytes: Uint8Array, isFirst = false) =>
      view.ask(
        'putParcel',
        { id, offset, bytes, label: isFirst ? { recipients, size, headBytes } : undefined },
        transfer,
      )
    try {
      for (let offset = 0; head && offset < headBytes; ) {
        const bytes = head.subarray(offset, offset + this.#pace.chunks * SEALED_CHUNK_BYTES)
        await put(offset, bytes, offset === 0)
        offset += bytes.length
      }
      let receivedBytes = 0
      const pieces = this.#pieces(parcel, begun?.firstChunk ?? 0)
      for await (const reply of pipelined(
        pieces,
        () => this.#pace.width,
        ({ offset, bytes }) => put(offset, bytes),
      ))
        receivedBytes = Math.max(receivedBytes, reply.receivedBytes)
      return receivedBytes === size
    } finally {
      transfer.isOver = true
    }
  }

  get #pace() {
    return paceOf(this.context.neighbours, this.batch.view.member.id, 'upload')
  }

  /** The deletion that is the first half of a rename stays behind if the second half does. */
  async #readableOffers(): Promise<Offer[]> {
    const { offers } = this.batch
    const unreadable = new Set<Offer>()
    for (const offer of offers) {
      const [hash = '', size] = [offer.entry?.hash, contentBytesOf(offer)]
      if (size === 0 || size > SMALL_CONTENT_BYTES || this.#small.has(hash)) continue
      const reader = attempt(() => this.batch.folder.openContent(hash))
      const bytes = await reader
        ?.read(0, size)
        .then(undefined, () => undefined)
        .finally(() => reader.close())
      if (bytes && new Hasher().update(bytes).digest().hash === hash) this.#small.set(hash, bytes)
      else unreadable.add(offer)
      await this.context.yieldTurn(this.context.signal)
    }
    const origins = new Set([...unreadable].map(({ otherName }) => otherName))
    return offers.filter((offer) => !unreadable.has(offer) && (offer.entry || !origins.has(offer.name)))
  }

  /** An upload of the same edits that was interrupted, in this run or an earlier one. */
  #findBegun(offers: Offer[]): { parcel: Parcel; head?: Uint8Array; firstChunk: number } | undefined {
    const { view, recipients } = this.batch
    const summary = (edits: Offer[], members: string[]) => [...edits.map(keyOf), ...members].sort().join('\n')
    const wanted = summary(offers, recipients)
    for (const sighted of view.own) {
      const { parcel, listed } = sighted
      if (!parcel || isWhole(sighted)) continue
      if (summary(parcel.offers, parcel.recipients) !== wanted) continue
      const firstChunk = Math.floor((listed.receivedBytes - parcel.headBytes) / SEALED_CHUNK_BYTES)
      return { parcel, firstChunk: Math.max(0, firstChunk) }
    }
    return undefined
  }

  /** Each is of whole chunks, so the pieces of two attempts fit together. */
  async *#pieces(parcel: Parcel, firstChunk: number) {
    const body = this.#body(parcel, firstChunk * PARCEL_CHUNK_BYTES)
    let [index, sealed] = [firstChunk, [] as Uint8Array[]]
    for await (const chunk of rechunk(body, PARCEL_CHUNK_BYTES, { lends: true })) {
      sealed.push(sealChunk(parcel, index++, chunk, this.context.random))
      if (sealed.length < this.#pace.chunks && offsetOfChunk(parcel, index) < parcel.size) continue
      if (!this.isWanted()) return
      this.sentBytes += sealed.length * SEALED_CHUNK_BYTES
      yield { offset: offsetOfChunk(parcel, index - sealed.length), bytes: Buffer.concat(sealed) }
      sealed = []
    }
  }

  /** The plaintext, from `start` on. */
  async *#body({ contents, bodyBytes }: Parcel, start: number): AsyncGenerator<Uint8Array> {
    let end = 0
    for (const packed of contents.values()) {
      end = packed.offset + packed.blockHashBytes + packed.size
      if (end <= start) continue
      const skipped = Math.max(0, start - packed.offset)
      const small = this.#small.get(packed.hash)
      if (small) yield small.subarray(skipped)
      else yield* this.#large(packed, skipped)
    }
    for (let offset = Math.max(start, end); offset < bodyBytes; offset += CHUNK_BYTES)
      yield Buffer.alloc(Math.min(CHUNK_BYTES, bodyBytes - offset))
  }

  /** Each block is checked against its hash, so a file that has only grown still serves. */
  async *#large({ hash, size, blockHashBytes }: Packed, skipped: number): AsyncGenerator<Uint8Array> {
    const { folder } = this.batch
    const reader = folder.openContent(hash)
    if (!reader) throw new StaleError()
    try {
      const digest = folder.digestOf(hash) ?? (await blockDigestOf(this.#chunksOf(reader, 0, size)))
      if (digest.hash !== hash || digest.blocks.length !== blockHashBytes) throw new StaleError()
      yield digest.blocks.subarray(skipped)
      const start = Math.max(0, skipped - blockHashBytes)
      let offset = start - (start % CHUNK_BYTES)
      for await (const chunk of this.#chunksOf(reader, offset, size)) {
        const expected = blocksIn(digest, { offset, length: chunk.length })
        if (!sameBytes(new Hasher().update(chunk).digest().blocks, expected)) throw new StaleError()
        yield chunk.subarray(Math.max(0, start - offset))
        offset += chunk.length
      }
    } finally {
      await reader.close()
    }
  }

  async *#chunksOf(reader: LocalReader, start: number, size: number): AsyncGenerator<Uint8Array> {
    for (let offset = start; offset < size; offset += CHUNK_BYTES) {
      this.context.signal.throwIfAborted()
      const length = Math.min(CHUNK_BYTES, size - offset)
      const chunk = await reader.read(offset, length)
      if (chunk.length < length) throw new StaleError()
      yield chunk
    }
  }
}
