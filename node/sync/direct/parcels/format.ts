import type { Random } from '../../../../protocol/environment.ts'
import type { Neighbours } from '../../../../protocol/neighbours.ts'
import {
  openBytes,
  openEnvelope,
  paddedSize,
  recipientsOf,
  SEAL_BYTES,
  sealBytes,
  sealEnvelope,
  verifyEnvelope,
} from '../../../../protocol/parcels/envelope.ts'
import { type ListedParcel, type Offer, ParcelManifest } from '../../../../protocol/schema/index.ts'
import { randomId, wholeMs } from '../../../../protocol/support/ids.ts'
import type { Runtime } from '../../runtime.ts'
import { BLOCK_BYTES, DIGEST_BYTES } from '../../state/blocks.ts'
import { PARCEL_CHUNK_BYTES, SMALL_CONTENT_BYTES } from './limits.ts'

export const SEALED_CHUNK_BYTES = PARCEL_CHUNK_BYTES + SEAL_BYTES

/** One content in the plaintext of a parcel's body: its block hashes if it is large, and then its bytes. */
export interface Packed {
  hash: string
  size: number
  offset: number
  blockHashBytes: number
}

/** A parcel, as its sender and its recipients know it from its head. */
export interface Parcel extends ParcelManifest {
  id: string
  sender: string
  recipients: string[]
  contentKey: Uint8Array
  /** `keyOf` each offer. */
  keys: string[]
  /** By hash, in the order of the body. */
  contents: Map<string, Packed>
  headBytes: number
  /** Of the plaintext, with its padding. */
  bodyBytes: number
  /** Of the head and the sealed body. */
  size: number
}

/** The same for two offers of one edit, unless one of them has seen more. */
export function keyOf({ name, writer, count, seen }: Offer): string {
  return `${writer}/${count}/${seen}/${name}`
}

export function contentBytesOf({ entry }: Offer): number {
  return entry && entry.kind !== 'folder' ? entry.size : 0
}

export async function sealHead(
  { neighbours, clock, random }: Runtime & { neighbours: Neighbours },
  offers: Offer[],
  recipients: string[],
): Promise<{ parcel: Parcel; head: Uint8Array }> {
  const id = randomId(random)
  const manifest = { packedMs: wholeMs(clock.now()), offers }
  const message = ParcelManifest.encode(manifest)
  const { signed, key } = await sealEnvelope(neighbours, 'parcel', { id, recipients, message }, random)
  const sender = neighbours.identity.id
  return {
    parcel: { ...manifest, id, sender, recipients, contentKey: key, ...layOut(offers, signed) },
    head: signed,
  }
}

/** Undefined unless it is the head of just that parcel, signed by its sender and sealed to this member. */
export async function openHead(
  neighbours: Neighbours,
  { id, sender, size }: ListedParcel,
  head: Uint8Array,
): Promise<Parcel | undefined> {
  const envelope = await verifyEnvelope(neighbours, 'parcel', sender, head)
  if (envelope?.id !== id) return undefined
  const opened = await openEnvelope(neighbours, 'parcel', envelope, ParcelManifest)
  if (!opened) return undefined
  const { message, key } = opened
  const layout = layOut(message.offers, head)
  if (layout.size !== size) return undefined
  return { ...message, id, sender, recipients: recipientsOf(envelope), contentKey: key, ...layout }
}

/** Each call draws a new nonce, so an upload that is resumed never uses one twice. */
export function sealChunk(
  { id, contentKey }: Parcel,
  index: number,
  plaintext: Uint8Array,
  random: Random,
): Buffer {
  return sealBytes(contentKey, `${id}/${index}`, plaintext, 0, random)
}

export function openChunk(
  { id, contentKey }: Parcel,
  index: number,
  sealed: Uint8Array,
): Uint8Array | undefined {
  return openBytes(contentKey, `${id}/${index}`, sealed)
}

/** Where in the parcel a chunk begins. Past the last chunk, that is the parcel's end. */
export function offsetOfChunk({ headBytes, size }: Parcel, index: number): number {
  return Math.min(size, headBytes + index * SEALED_CHUNK_BYTES)
}

function layOut(offers: Offer[], head: Uint8Array) {
  const contents = new Map<string, Packed>()
  let offset = 0
  for (const offer of offers) {
    const [hash = '', size] = [offer.entry?.hash, contentBytesOf(offer)]
    if (size === 0 || contents.has(hash)) continue
    const blockHashBytes = size > SMALL_CONTENT_BYTES ? Math.ceil(size / BLOCK_BYTES) * DIGEST_BYTES : 0
    contents.set(hash, { hash, size, offset, blockHashBytes })
    offset += blockHashBytes + size
  }
  // A parcel of deletions is padded too, so that it looks like one of small files.
  const bodyBytes = paddedSize(offset)
  const size = head.length + bodyBytes + Math.ceil(bodyBytes / PARCEL_CHUNK_BYTES) * SEAL_BYTES
  return { keys: offers.map(keyOf), contents, headBytes: head.length, bodyBytes, size }
}
