// The codec alone: write to any w symbols, then read through one that missed the write.
import assert from 'node:assert/strict'
import { createCode } from 'rwmesh/codec'

const code = createCode({ k: 2, r: 3, w: 4, n: 5 })
const toColumns = (...words) => words.map((word) => new TextEncoder().encode(word))
const toText = (columns) => columns.map((column) => new TextDecoder().decode(column)).join('')

const before = toColumns('meet at ', 'the mill')
const symbols = code.encode(before)
const pick = (...positions) => new Map(positions.map((position) => [position, symbols[position]]))
console.log(`Encoded "${toText(before)}" into ${code.n} symbols with the ${code.kernel.name} kernel.`)

// Symbol 4 is away. Each γ tells its writer something about the change, so encrypt real data first.
const after = toColumns('meet by ', 'the gate')
const change = after.map((column, index) => code.subtract(column, before[index]))
for (const [position, gamma] of code.delta(change, [0, 1, 2, 3])) {
  symbols[position] = code.add(symbols[position], gamma)
}

// Symbol 4 is back, unchanged, and now 0 and 1 are away.
const read = code.decode(pick(2, 3, 4))
assert.deepEqual(read, after)
console.log(`Read "${toText(read)}" from symbols 2, 3 and 4, although 4 missed the write.`)

assert.deepEqual(code.rebuild(pick(2, 3, 4), [0, 1]), pick(0, 1))
console.log('Rebuilt symbols 0 and 1 from the same three.')
