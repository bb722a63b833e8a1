// An entry is a CRC-32 of the rest, its length and its number, and then for each row the lengths of key and value,
// and both. Numbers are big-endian.
import zlib from 'node:zlib'
import { roundUp } from '../../protocol/support/bytes.ts'

/** By key, with no value for a row that is removed. */
export type Changes = Map<string, Uint8Array | undefined>

export interface Logged {
  number: number
  /** Their values are views of the entry, so that they keep nothing else in memory. */
  changes: Changes
  /** With the padding. */
  length: number
}

/** Each entry begins a page, so that a torn write cannot harm the one before. */
const PAGE_BYTES = 4096

const LENGTH_AT = 4
const NUMBER_AT = 8
const NUMBER_BYTES = 6
const ROWS_AT = NUMBER_AT + NUMBER_BYTES
const ROW_HEAD_BYTES = 6
/** In place of a value's length. */
const REMOVED = 0xffff_ffff

export function encodeEntry(changes: Changes, number: number): Logged & { bytes: Buffer } {
  let length = ROWS_AT
  for (const [key, value] of changes) length += ROW_HEAD_BYTES + Buffer.byteLength(key) + (value?.length ?? 0)
  const bytes = Buffer.allocUnsafeSlow(roundUp(length, PAGE_BYTES)).fill(0, length)
  const held: Changes = new Map()
  let at = ROWS_AT
  for (const [key, value] of changes) {
    const keyBytes = bytes.write(key, at + ROW_HEAD_BYTES)
    bytes.writeUInt16BE(keyBytes, at)
    bytes.writeUInt32BE(value?.length ?? REMOVED, at + 2)
    at += ROW_HEAD_BYTES + keyBytes
    if (value) bytes.set(value, at)
    held.set(key, value && bytes.subarray(at, at + value.length))
    at += value?.length ?? 0
  }
  bytes.writeUInt32BE(length, LENGTH_AT)
  bytes.writeUIntBE(number, NUMBER_AT, NUMBER_BYTES)
  bytes.writeUInt32BE(zlib.crc32(bytes.subarray(LENGTH_AT, length)))
  return { number, changes: held, length: bytes.length, bytes }
}

/** Undefined unless `bytes` begins with the whole entry of that number. */
export function decodeEntry(bytes: Buffer, number: number): Logged | undefined {
  if (bytes.length < ROWS_AT || bytes.readUIntBE(NUMBER_AT, NUMBER_BYTES) !== number) return undefined
  const length = bytes.readUInt32BE(LENGTH_AT)
  if (length < ROWS_AT || length > bytes.length) return undefined
  if (zlib.crc32(bytes.subarray(LENGTH_AT, length)) !== bytes.readUInt32BE()) return undefined

  const changes: Changes = new Map()
  for (let at = ROWS_AT; at < length; ) {
    const valueAt = at + ROW_HEAD_BYTES + bytes.readUInt16BE(at)
    const valueBytes = bytes.readUInt32BE(at + 2)
    const key = bytes.toString('utf8', at + ROW_HEAD_BYTES, valueAt)
    at = valueBytes === REMOVED ? valueAt : valueAt + valueBytes
    changes.set(key, valueBytes === REMOVED ? undefined : bytes.subarray(valueAt, at))
  }
  return { number, changes, length: roundUp(length, PAGE_BYTES) }
}

/** The whole entries with a higher number, whatever lies between them. */
export function* entriesAfter(bytes: Buffer, number: number): Generator<Logged> {
  for (let at = 0; at + ROWS_AT <= bytes.length; ) {
    const found = bytes.readUIntBE(at + NUMBER_AT, NUMBER_BYTES)
    const entry = found > number ? decodeEntry(bytes.subarray(at), found) : undefined
    if (entry) yield entry
    at += entry?.length ?? PAGE_BYTES
  }
}
