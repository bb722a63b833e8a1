import { expect, test } from 'vitest'
import { MAX_OBJECT_BYTES } from '../../protocol/limits.ts'
import { zeroFrom } from '../../protocol/peer/deltas.ts'

test.each([
  [0, [0, 0, 0]],
  [11, [1, 0, 0]],
  [MAX_OBJECT_BYTES, [1, 2, 3]],
])('a window of a symbol of %i bytes is zero past its end', (length, expected) => {
  const window = { offset: 10, bytes: Buffer.from([1, 2, 3]) }
  zeroFrom(window, length)
  expect([...window.bytes]).toEqual(expected)
})
