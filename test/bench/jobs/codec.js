import { execFileSync, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setImmediate } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { createCode } from 'rwmesh/codec'
import { KIB, median, mibPerSecond, repeat } from '../support/measure.js'
import { STANDARD } from '../support/mesh.js'
import { figure, ratioAtLeast, row } from '../support/report.js'

/** As the store calls it. */
const COLUMN_BYTES = 32 * KIB
const ROUNDS = 15
const ROUND_MS = 30
/** A caller keeps fresh results for a while, and the allocator behaves otherwise if none are kept. */
const HELD_RESULTS = 16
const held = []

export async function* codec({ folder }) {
  const isal = startIsal(folder)
  for (const parameters of [STANDARD, { k: 8, r: 10, w: 12, n: 14 }]) {
    for (const [name, inputs, outputs, call] of operations(parameters)) {
      // The rounds alternate, so that a busy machine slows both sides alike.
      const rounds = await repeat(ROUNDS, async () => [
        await msPerCall(call),
        ...((await isal.msPerCall?.(inputs, outputs)) ?? []),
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
            name.includes('fresh') ? undefined : ratioAtLeast(0.7),
          )
    }
  }
  isal.stop?.()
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
  const into = (count) => Array.from({ length: count }, () => new Uint8Array(COLUMN_BYTES))
  const [encoded, decoded, deltas] = [n, k, w].map(into)
  return [
    ['encode', r, n, () => code.encode(data, slack, encoded)],
    ['decode', r, k, () => code.decode(read, decoded)],
    ['delta', k, w, () => code.delta(data, writers, deltas)],
    ['encode to fresh buffers', r, n, () => code.encode(data, slack)],
  ]
}

async function msPerCall(call) {
  await setImmediate()
  const startMs = performance.now()
  let calls = 0
  for (; performance.now() - startMs < ROUND_MS; calls++) held[calls % HELD_RESULTS] = call()
  return (performance.now() - startMs) / calls
}

function startIsal(folder) {
  const program = join(folder, 'isal')
  const source = fileURLToPath(new URL('../support/isal.c', import.meta.url))
  try {
    execFileSync('cc', ['-O2', source, '-lisal', '-o', program], { stdio: 'ignore' })
  } catch {
    return { absence: 'it needs x86, cc and libisal-dev' }
  }
  // Started once: each fork would make this process take a fault for every page that it next writes.
  const child = spawn(program, { stdio: ['pipe', 'pipe', 'inherit'] })
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]()
  return {
    stop: () => child.stdin.end(),
    async msPerCall(inputs, outputs) {
      child.stdin.write(`${inputs} ${outputs} ${COLUMN_BYTES} ${ROUND_MS}\n`)
      return (await answers.next()).value.split(' ').map(Number)
    },
  }
}
