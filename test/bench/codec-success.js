// How often random-matrix codes read and write, against Theorem 10.
// Run `npm run build`, then `node test/bench/codec-success.js`.
import { randomInt } from 'node:crypto'
import { createRandomCode, primeField, ReadFailedError, WriteFailedError } from 'rwmesh/codec'

const TRIALS = 5000
const [k, slack, n] = [8, 8, 32]
const data = Array.from({ length: k }, () => new Uint8Array(1))

function randomPositions(size) {
  const unused = [...Array(n).keys()]
  return Array.from({ length: size }, () => unused.splice(randomInt(unused.length), 1)[0])
}

function succeeds(attempt) {
  try {
    attempt()
    return true
  } catch (error) {
    if (error instanceof ReadFailedError || error instanceof WriteFailedError) return false
    throw error
  }
}

function measure(b, q) {
  const field = primeField(b)
  let [reads, writes] = [0, 0]
  for (let trial = 0; trial < TRIALS; trial++) {
    const code = createRandomCode({ k, slack, n }, { field })
    const zeros = new Map(randomPositions(code.r + q).map((position) => [position, data[0]]))
    if (succeeds(() => code.decode(zeros))) reads++
    if (succeeds(() => code.delta(data, randomPositions(code.w + q)))) writes++
  }
  const rounded = (rate) => Number(Math.max(0, rate).toFixed(3))
  return {
    b,
    q,
    'Theorem 10': rounded(1 - b ** (2 - q)),
    'Lemma 8’s proof': rounded(1 - b ** -q / (b - 1)),
    reads: rounded(reads / TRIALS),
    writes: rounded(writes / TRIALS),
  }
}

console.log(`k = ${k}, slack = ${slack}, n = ${n}; ${TRIALS} matrices a row, with q spare symbols.`)
console.table([...[0, 1, 2, 4, 6].map((q) => measure(2, q)), ...[0, 1, 3].map((q) => measure(3, q))])
