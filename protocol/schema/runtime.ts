/** What the generated code imports: protons' own runtime, with a quicker way to write messages and read strings. */
import {
  type Codec,
  type DecodeOptions,
  enumeration as newEnumeration,
  type Reader,
  reader,
  type Writer,
} from 'protons-runtime'
import type { Uint8ArrayList } from 'uint8arraylist'
import { joined } from '../support/bytes.ts'
import { isId } from '../support/ids.ts'
import { MessageWriter } from './writer.ts'

export { MaxLengthError, message, streamMessage } from 'protons-runtime'

const ID_LENGTH = 32
const UNDELIMITED = { lengthDelimited: false }
const writer = new MessageWriter()
/** A message names the same few ids over and over, and comparing one costs less than making a string. */
const recentIds = new Array<string>(256).fill('')

const enumerations = new Map<object, Codec<unknown>>()

/** The generated code asks for an enumeration's codec anew for every field. */
export function enumeration<T>(values: object): Codec<T> {
  if (!enumerations.has(values)) enumerations.set(values, newEnumeration(values))
  return enumerations.get(values) as Codec<T>
}

/** The message in parts. Its long byte fields are among them, not copied. */
export function encodeInParts<T>(message: Partial<T>, codec: Pick<Codec<T>, 'encode'>): Uint8Array[] {
  try {
    // It has the methods for the field types that the schema uses.
    codec.encode(message, writer as unknown as Writer, UNDELIMITED)
    return writer.parts()
  } finally {
    writer.clear()
  }
}

export function encodeMessage<T>(message: Partial<T>, codec: Pick<Codec<T>, 'encode'>): Uint8Array {
  return joined(encodeInParts(message, codec))
}

export function decodeMessage<T>(
  encoded: Uint8Array | Uint8ArrayList,
  codec: Pick<Codec<T>, 'decode'>,
  options?: DecodeOptions<T>,
): T {
  const source = reader(encoded)
  source.string = readString
  return codec.decode(source, undefined, options)
}

function readString(this: Reader): string {
  const length = this.uint32()
  const { buf: bytes, pos: start } = this
  this.skip(length)
  if (length !== ID_LENGTH) return textOf(bytes, start, length)

  const place = (25 * (bytes[start] ?? 0) + (bytes[start + 1] ?? 0)) % recentIds.length
  const recent = recentIds[place] ?? ''
  let same = 0
  while (same < recent.length && recent.charCodeAt(same) === bytes[start + same]) same++
  if (same === ID_LENGTH) return recent
  const text = textOf(bytes, start, length)
  if (isId(text)) recentIds[place] = text
  return text
}

function textOf(bytes: Uint8Array, start: number, length: number): string {
  const buffer = bytes instanceof Buffer ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
  return buffer.toString(undefined, start, start + length)
}
