// Prints every speed figure as a ratio to a baseline measured in the same run. docs/performance.md has the method.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { tuneEngine } from '../../dist/node/os/v8-tuning.js'
import { codec } from './jobs/codec.js'
import { command } from './jobs/command.js'
import { files } from './jobs/files.js'
import { growth } from './jobs/growth.js'
import { network } from './jobs/network.js'
import { patch } from './jobs/patch.js'
import { peers } from './jobs/peers.js'
import { release } from './jobs/release.js'
import { transfer } from './jobs/transfer.js'
import { measureLink } from './support/link.js'
import { MIB } from './support/measure.js'
import { endMeshes } from './support/mesh.js'
import { describeMachine, table } from './support/report.js'

const JOBS = { codec, transfer, files, patch, command, network, peers, growth, release }
const FULL = {
  runs: 3,
  transferBytes: 1024 * MIB,
  shortTransferBytes: 128 * MIB,
  files: 10_000,
  fewFiles: 1000,
  patchedBytes: 1024 * MIB,
  patches: 10_000,
  objects: [10_000, 100_000],
  idleMs: 10_000,
}
const LONG = { ...FULL, patchedBytes: 10_240 * MIB }
const QUICK = {
  runs: 1,
  transferBytes: 64 * MIB,
  shortTransferBytes: 32 * MIB,
  files: 1000,
  fewFiles: 200,
  patchedBytes: 64 * MIB,
  patches: 200,
  objects: [300, 3000],
  idleMs: 5000,
}
const USAGE = `usage, on Linux: npm run bench -- [--quick | --long] [--markdown] [--only ${Object.keys(JOBS)}]`

const { quick, long, markdown, names } = readOptions()
const rows = []
// This process is the coordinator in some jobs, and should have the heap that a node has.
tuneEngine()
const root = mkdtempSync(join(tmpdir(), 'rwmesh-bench-'))
// The members are detached processes, which would outlive this one.
process.on('exit', () => {
  endMeshes()
  rmSync(root, { recursive: true, force: true, maxRetries: 5 })
})
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => finish(1))

let linkMeasured
const link = () => {
  linkMeasured ??= measureLink('stock')
  return linkMeasured
}
for (const name of names) {
  const startMs = performance.now()
  const folder = mkdtempSync(join(root, name))
  try {
    for await (const row of JOBS[name]({ sizes: quick ? QUICK : long ? LONG : FULL, folder, link })) {
      console.error(`  ${row.work}: ${row.measured}`)
      rows.push(row)
    }
  } catch (error) {
    console.error(error)
    rows.push({ work: name, measured: 'failed' })
    process.exitCode = 1
  }
  endMeshes()
  rmSync(folder, { recursive: true, maxRetries: 5 })
  console.error(`${name} took ${Math.round((performance.now() - startMs) / 1000)} s`)
}
finish(process.exitCode)

/** An interrupted run still prints the rows that it has. */
function finish(exitCode) {
  process.stdout.write(`${describeMachine()}\n\n${table(rows, markdown)}\n`, () => process.exit(exitCode))
}

function readOptions() {
  try {
    const flag = { type: 'boolean' }
    const { values } = parseArgs({
      options: { quick: flag, long: flag, markdown: flag, only: { type: 'string' } },
    })
    const names = values.only?.split(',') ?? Object.keys(JOBS)
    const unknown = names.find((name) => !Object.hasOwn(JOBS, name))
    if (unknown !== undefined) throw new Error(`there is no job "${unknown}"`)
    if (process.platform !== 'linux') throw new Error('CPU time and memory are read from /proc')
    return { ...values, names }
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`)
    process.exit(2)
  }
}
