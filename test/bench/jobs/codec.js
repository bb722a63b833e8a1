import { execFileSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { setImmediate } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { createCode } from 'rwmesh/codec'
import { KIB, median, mibPerSecond, repeat } from '../support/measure.js'
import { STANDARD } from '../support/mesh.js'
import { figure, ratioAtLeast, row } from '../support/report.js'

/** As the store calls it. */
const COLUMN_BYTES = 32 * KIB
const ROUNDS = 9
const ROUND_MS = 30
const workspace = new Uint8Array(32 * COLUMN_BYTES)

export async function* codec({ folder }) {
  const isal = compileIsal(folder)
  for (const parameters of [STANDARD, { k: 8, r: 10, w: 12, n: 14 }]) {
    for (const [name, inputs, outputs, call] of operations(parameters)) {
      // The rounds alternate, so that a busy machine slows both sides alike.
      const rounds = await repeat(ROUNDS, async () => [
        await msPerCall(call),
        ...(isal.msPerCall?.(inputs, outputs) ?? []),
      ])
      const [ours, sse, best] = [0, 1, 2].map((side) =>
        mibPerSecond(inputs * COLUMN_BYTES, median(rounds.map((round) => round[side]))),
      )
      const work = `${name} at (${Object.values(parameters).join(', ')})`
      yield isal.absence
        ? { work, measured: `${figure(ours)} MiB/s`, baseline: `skipped: ${isal.absence}` }
        : row(
            work,
            ours,
            'MiB/s',
            sse,
            `ISA-L SSE (best ${figure(best)})`,
            name.includes('alone') ? undefined : ratioAtLeast(0.7),
          )
    }
  }
}

/** Each with the shape of its matrix. */
function operations(parameters) {
  const code = createCode(parameters)
  const { k, r, w, n } = code
  const columns = Array.from({ length: r }, () => randomBytes(COLUMN_BYTES))
  const [data, slack] = [columns.slice(0, k), columns.slice(k)]
  const symbols = code.encode(data)
  const read = new Map([...symbols.entries()].slice(-r))
  const writers = [...symbols.keys()].slice(-w)
  return [
    ['encode', r, n, () => code.encode(data, slack)],
    ["encode's copies alone", r, n, () => copyThrough(columns, n)],
    ['decode', r, k, () => code.decode(read)],
    ['delta', k, w, () => code.delta(data, writers)],
  ]
}

/** What the kernel does beside arithmetic: copy in, copy out to fresh buffers, and wipe. */
function copyThrough(inputs, outputs) {
  const place = (index) => workspace.subarray(index * COLUMN_BYTES, (index + 1) * COLUMN_BYTES)
  for (const [index, input] of inputs.entries()) place(index).set(input)
  const results = Array.from({ length: outputs }, (_, index) => new Uint8Array(place(inputs.length + index)))
  workspace.fill(0, 0, (inputs.length + outputs) * COLUMN_BYTES)
  return results
}

async function msPerCall(call) {
  await setImmediate()
  const startMs = performance.now()
  let calls = 0
  for (; performance.now() - startMs < ROUND_MS; calls++) call()
  return (performance.now() - startMs) / calls
}

function compileIsal(folder) {
  const program = join(folder, 'isal')
  const source = fileURLToPath(new URL('../support/isal.c', import.meta.url))
  try {
    execFileSync('cc', ['-O2', source, '-lisal', '-o', program], { stdio: 'ignore' })
  } catch {
    return { absence: 'it needs x86, cc and libisal-dev' }
  }
  const run = (inputs, outputs) =>
    execFileSync(program, [inputs, outputs, COLUMN_BYTES, ROUND_MS].map(String))
  return {
    msPerCall: (inputs, outputs) =>
      String(run(inputs, outputs))
        .trim()
        .split('\n')
        .map((seconds) => 1000 * seconds),
  }
}
