// Speed of the codec, SIMD against reference. Run `npm run build`, then `node test/bench/codec.js`.
import { randomBytes } from 'node:crypto'
import { cpus } from 'node:os'
import { createCode, referenceKernel, simdKernel } from 'rwmesh/codec'

const ROUNDS = 9
const ROUND_MILLISECONDS = 40
const STANDARD = { k: 2, r: 3, w: 4, n: 5 }
const CASES = [
  [STANDARD, 64],
  [STANDARD, 1536],
  [STANDARD, 32 * 1024],
  [STANDARD, 512 * 1024],
  [{ k: 10, r: 12, w: 12, n: 14 }, 32 * 1024],
]

function secondsPerCall(call) {
  const start = performance.now()
  let calls = 0
  // Batches double, so that reading the clock costs nothing beside a short call.
  for (let batch = 1; performance.now() - start < ROUND_MILLISECONDS; batch *= 2) {
    for (let i = 0; i < batch; i++) call()
    calls += batch
  }
  return (performance.now() - start) / 1000 / calls
}

/** The rounds alternate between the calls, so that a busy machine slows them alike. Noise only adds time. */
function bestSeconds(...calls) {
  const rounds = Array.from({ length: ROUNDS }, () => calls.map(secondsPerCall))
  return calls.map((_, index) => Math.min(...rounds.map((round) => round[index])))
}

function operations(parameters, columnBytes, kernel) {
  const code = createCode(parameters, { kernel })
  const data = Array.from({ length: code.k }, () => randomBytes(columnBytes))
  const symbols = code.encode(data)
  const read = new Map([...symbols.entries()].slice(-code.r))
  const writers = [...symbols.keys()].slice(-code.w)
  return {
    encode: () => code.encode(data),
    decode: () => code.decode(read),
    delta: () => code.delta(data, writers),
  }
}

if (simdKernel() === undefined)
  throw new Error('WebAssembly SIMD does not run here, so there is nothing to compare.')

console.log(`${cpus()[0]?.model}, Node ${process.version}. Rates count data bytes: k columns a call.`)
const rows = []
for (const [parameters, columnBytes] of CASES) {
  const simd = operations(parameters, columnBytes, simdKernel())
  const reference = operations(parameters, columnBytes, referenceKernel)
  for (const operation of Object.keys(simd)) {
    const [fast, plain] = bestSeconds(simd[operation], reference[operation])
    rows.push({
      code: Object.values(parameters).join(),
      'column bytes': columnBytes,
      operation,
      'SIMD µs': Number((fast * 1e6).toFixed(1)),
      'SIMD MiB/s': Math.round((parameters.k * columnBytes) / fast / 2 ** 20),
      'times reference': Number((plain / fast).toFixed(1)),
    })
  }
}
console.table(rows)
console.log(`createCode: ${Math.round(bestSeconds(() => createCode(STANDARD))[0] * 1e9)} ns`)
