// Puts and gets one large file through the command line, on real processes, and reports each one's peak memory.
import { execFileSync, spawn } from 'node:child_process'
import { createCipheriv, createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createReadStream, createWriteStream, mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'

const MIB = 2 ** 20
const TARGET_MIB = 300
const CLI = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
// The kernel's own high-water mark, which no sampling can miss.
const REPORT_PEAK =
  'data:text/javascript,process.on("exit",()=>console.error(process.resourceUsage().maxRSS))'

const sizeMib = Number(parseArgs({ options: { mib: { type: 'string', default: '2048' } } }).values.mib)
if (process.platform !== 'linux' || !Number.isInteger(sizeMib)) {
  console.error('usage, on Linux: npm run bench:memory -- [--mib N]')
  process.exit(2)
}
const root = mkdtempSync(join(tmpdir(), 'rwmesh-bench-'))
const [meshFolder, original, copy] = ['mesh', 'original', 'copy'].map((name) => join(root, name))
const mesh = (verb) =>
  JSON.parse(execFileSync(process.execPath, [CLI, 'mesh', verb, '--dir', meshFolder, '--json']))
const peaks = {}

async function measure(label, args, stdinFile) {
  const startMs = performance.now()
  const command = spawn(process.execPath, [
    '--import',
    REPORT_PEAK,
    CLI,
    ...args,
    '--home',
    join(meshFolder, 'client'),
  ])
  if (stdinFile) createReadStream(stdinFile).pipe(command.stdin)
  const [stderr, [exitCode]] = await Promise.all([
    command.stderr.toArray(),
    once(command, 'close'),
    command.stdout.toArray(),
  ])
  if (exitCode !== 0) throw new Error(stderr.join(''))
  peaks[label] = Number(stderr.join('')) / 1024
  console.log(`${label}: ${(sizeMib / ((performance.now() - startMs) / 1000)).toFixed(0)} MiB/s`)
}

async function writeRandom(path) {
  const stream = createCipheriv('aes-256-ctr', randomBytes(32), randomBytes(16))
  await pipeline(function* () {
    for (let count = 0; count < sizeMib; count++) yield stream.update(Buffer.alloc(MIB))
  }, createWriteStream(path))
}

async function digestOf(path) {
  const hash = createHash('sha256')
  for await (const chunk of createReadStream(path)) hash.update(chunk)
  return hash.digest('hex')
}

async function getAndCompare(label) {
  await measure(label, ['get', 'large', copy])
  if ((await digestOf(original)) !== (await digestOf(copy))) throw new Error('the copy differs')
}

try {
  mesh('up')
  await writeRandom(original)
  await measure('put', ['put', original, 'large'])
  await getAndCompare('get')
  await writeRandom(original)
  await measure('put over it, from a pipe', ['put', '-', 'large'], original)
  await getAndCompare('get again')
  for (const { name, pid } of mesh('status').peers) {
    peaks[`${name} node`] =
      Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024
  }
} finally {
  mesh('down')
  rmSync(root, { recursive: true })
}

console.log(`\npeak resident memory with ${sizeMib} MiB of content (target: under ${TARGET_MIB} MiB)`)
for (const [label, mib] of Object.entries(peaks)) {
  console.log(
    `${label.padEnd(26)} ${mib.toFixed(0).padStart(4)} MiB  ${(mib / sizeMib).toFixed(3)} of the content`,
  )
}
process.exitCode = Object.values(peaks).every((mib) => mib < TARGET_MIB) ? 0 : 1
