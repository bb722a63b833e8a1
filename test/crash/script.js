import { sourceOf } from './solo.js'

const content = (length, seed) => Buffer.from(Array.from({ length }, (_, at) => (at * seed + seed) % 251))
const put = (name, bytes) => (store) => store.put(name, sourceOf(bytes))

/** Each operation, and all that the store holds after it. */
export const SCRIPT = [
  // A row; a row cut short; a row grown into a file; a file folded in several steps; a file cut short.
  ...[content(30, 1), content(10, 2), content(70, 3), content(150, 4), content(40, 5)].map((bytes) => ({
    run: put('a', bytes),
    holds: { a: bytes },
  })),
  { run: (store) => store.move('a', 'b'), holds: { b: content(40, 5) } },
  { run: (store) => store.refresh({ all: true }), holds: { b: content(40, 5) } },
  { run: put('c', content(70, 6)), holds: { b: content(40, 5), c: content(70, 6) } },
  { run: (store) => store.remove('b'), holds: { c: content(70, 6) } },
]
