import fc from 'fast-check'
import * as protons from 'protons-runtime'
import { expect, test } from 'vitest'
import { Splitter } from '../../node/transport/splitter.ts'
import { unusedRecord } from '../../protocol/records.ts'
import { Request, UploadKind } from '../../protocol/schema/index.ts'
import { encodeInParts } from '../../protocol/schema/runtime.ts'
import { rechunk } from '../../protocol/support/bytes.ts'

const text = fc.oneof(
  fc.stringMatching(/^00[01]{30}$/),
  fc.string({ unit: 'grapheme', maxLength: 40 }),
  fc.string({ minLength: 126, maxLength: 130 }),
)
const bytes = fc
  .tuple(fc.constantFrom(0, 1, 120, 127, 128, 8191, 8192, 16_380, 40_000), fc.nat(255))
  .map(([length, fill]) => Buffer.alloc(length, fill))
const count = fc.oneof(fc.nat(300), fc.maxSafeNat())
const base = fc
  .record({
    objectId: text,
    step: count,
    sealed: bytes,
    holdings: fc.array(fc.record({ writeId: text, length: count })),
  })
  .map((fields) => ({ ...unusedRecord(''), ...fields }))
const stage = fc.record({
  base,
  writeId: text,
  kind: fc.constantFrom(UploadKind.CREATE, UploadKind.SWITCH),
  extents: fc.array(fc.record({ offset: count, bytes }), { maxLength: 4 }),
  last: fc.boolean(),
})

test('messages are written and read byte for byte as protons itself does', () => {
  const request = fc.record({ id: fc.nat(2 ** 32 - 1), storeId: text, stage })
  const property = fc.property(request, (message) => {
    const theirs = protons.encodeMessage(message, Request.codec())
    expect(Buffer.concat(encodeInParts(message, Request.codec())).equals(theirs)).toBe(true)
    expect(Buffer.from(Request.encode(Request.decode(theirs))).equals(theirs)).toBe(true)
    expect(Request.decode(new Uint8Array(theirs)).storeId).toBe(message.storeId)
  })
  fc.assert(property, { numRuns: 300 })
})

test('a string that reaches past the end of its message is an error', () => {
  expect(() => Request.decode(Request.encode({ storeId: 'a'.repeat(32) }).subarray(0, -1))).toThrow(
    RangeError,
  )
})

test('a stream splits into the same messages, and the same chunks, however it arrives', async () => {
  const messages = fc.array(fc.uint8Array({ maxLength: 300, size: 'max' }))
  const property = fc.asyncProperty(messages, fc.array(fc.nat(900)), async (sent, cuts) => {
    const stream = Buffer.concat(sent.flatMap((each) => [Uint8Array.of(each.length >> 8, each.length), each]))
    const ends = [...cuts.sort((a, b) => a - b), Infinity]
    const pieces = ends.map((end, index) => stream.subarray(ends[index - 1] ?? 0, end))
    const splitter = new Splitter(2, 300)
    const received = pieces.flatMap((piece) => [...splitter.split(piece)])
    expect(received.map((parts) => new Uint8Array(Buffer.concat(parts)))).toEqual(sent)

    for (const lends of [false, true]) {
      const chunks = []
      for await (const chunk of rechunk(pieces, 100, { lends })) chunks.push(chunk)
      expect(Buffer.concat(chunks)).toEqual(stream)
      expect(chunks.length).toBe(Math.ceil(stream.length / 100))
    }
  })
  await fc.assert(property)
  expect(() => [...new Splitter(2, 300).split(Uint8Array.of(1, 45))]).toThrow(/301 bytes is over the limit/)
})
