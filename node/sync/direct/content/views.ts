/** The lists that a holder computes from a content, so that a reader can tell which bytes it has. See `ContentView`. */
import { hash } from 'node:crypto'
import { type ContentRead, ContentView } from '../../../../protocol/schema/index.ts'
import { BLOCK_BYTES } from '../../state/blocks.ts'

export const HASH_BYTES = 32
/** The block hashes of one group: those of 4 MiB of content. */
export const GROUP_BYTES = 64 * HASH_BYTES
/** Of a group's hash, and of a slice's sums. They may be short, since the reader checks every block by its full hash. */
export const SUM_BYTES = 8

/** FNV's prime. Any odd number with mixed bits would do, but it is part of the wire format. */
export const MULTIPLIER = 0x01000193

/** A read, without the part that says where. */
export type View = Pick<ContentRead, 'view' | 'sliceBytes'>

export const BYTES: View = { view: ContentView.BYTES, sliceBytes: 0 }
export const BLOCK_HASHES: View = { view: ContentView.BLOCK_HASHES, sliceBytes: 0 }
export const GROUP_HASHES: View = { view: ContentView.GROUP_HASHES, sliceBytes: 0 }

export function sha256(bytes: Uint8Array): Buffer {
  return hash('sha256', bytes, 'buffer')
}

export function blockCountOf(size: number): number {
  return Math.ceil(size / BLOCK_BYTES)
}

/** How many bytes the holder must go through for each byte of the view. */
export function workFactorOf({ view, sliceBytes }: View): number {
  if (view === ContentView.SLICE_SUMS) return sliceBytes / SUM_BYTES
  return view === ContentView.GROUP_HASHES ? GROUP_BYTES / SUM_BYTES : 1
}

export function groupHashesOf(blocks: Uint8Array): Buffer {
  const hashes = Buffer.alloc(Math.ceil(blocks.length / GROUP_BYTES) * SUM_BYTES)
  for (let group = 0; group * GROUP_BYTES < blocks.length; group++) {
    const start = group * GROUP_BYTES
    sha256(blocks.subarray(start, start + GROUP_BYTES)).copy(hashes, group * SUM_BYTES, 0, SUM_BYTES)
  }
  return hashes
}

const [SQUARE, CUBE, FOURTH] = [powerOf(2), powerOf(3), powerOf(4)]

/** The multiplier to that power, modulo 2^32. */
export function powerOf(exponent: number): number {
  let power = 1
  for (let count = 0; count < exponent; count++) power = Math.imul(power, MULTIPLIER)
  return power
}

/**
 * Rabin and Karp's rolling checksum: `sum = (sum + byte) * MULTIPLIER` for each byte, modulo 2^32. It takes four bytes
 * at a time, since each multiplication would otherwise wait for the one before. The length is a multiple of four.
 */
export function checksumOf(bytes: Uint8Array, start: number, length: number): number {
  let sum = 0
  for (let at = start; at < start + length; at += 4) {
    const rest =
      Math.imul(bytes[at + 1] ?? 0, CUBE) +
      Math.imul(bytes[at + 2] ?? 0, SQUARE) +
      Math.imul(bytes[at + 3] ?? 0, MULTIPLIER)
    sum = (Math.imul(sum + (bytes[at] ?? 0), FOURTH) + rest) | 0
  }
  return sum
}

export function shortHashOf(bytes: Uint8Array, start: number, length: number): number {
  return sha256(bytes.subarray(start, start + length)).readInt32BE()
}

/** Of each whole slice. */
export function sliceSumsOf(bytes: Uint8Array, sliceBytes: number): Buffer {
  const count = Math.floor(bytes.length / sliceBytes)
  const sums = Buffer.alloc(count * SUM_BYTES)
  for (let slice = 0; slice < count; slice++) {
    sums.writeInt32BE(checksumOf(bytes, slice * sliceBytes, sliceBytes), slice * SUM_BYTES)
    sums.writeInt32BE(shortHashOf(bytes, slice * sliceBytes, sliceBytes), slice * SUM_BYTES + 4)
  }
  return sums
}
