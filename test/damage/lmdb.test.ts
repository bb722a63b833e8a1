import * as fs from 'node:fs'
import { join } from 'node:path'
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest'
import { openLmdb, translated, writeBatch } from '../../node/disk/lmdb.ts'
import { checkLmdb } from '../../node/disk/lmdb-check.ts'
import { judgeTrial, tryInChild } from '../../node/disk/lmdb-trial.ts'
import { useFolder } from '../cli/support.ts'
import { Chance } from '../simulator/chance.js'

const folder = useFolder()
const path = join(folder, 'whole.mdb')
const quickly = { isDoubtful: false }
let whole: Buffer
let pageBytes: number
/** Where the newer meta page begins. */
let meta: number

function fileOf(bytes: Buffer) {
  fs.writeFileSync(join(folder, 'harmed.mdb'), bytes)
  return join(folder, 'harmed.mdb')
}

beforeAll(async () => {
  const chance = new Chance(1)
  const lmdb = openLmdb({ path, encoding: 'binary' })
  for (let round = 0; round < 30; round++) {
    const row = () => {
      const value = chance.bytes(chance.below(chance.oneIn(10) ? 20_000 : 200))
      return [`row/${chance.below(600)}`, chance.oneIn(3) ? undefined : value] as const
    }
    await writeBatch(lmdb, Array.from({ length: 1 + chance.below(100) }, row))
    expect(await checkLmdb(path, quickly)).toEqual({ state: 'whole' })
  }
  await lmdb.close()
  whole = fs.readFileSync(path)
  pageBytes = whole.readUInt32LE(48)
  meta = whole.readUInt32LE(152) > whole.readUInt32LE(pageBytes + 152) ? 0 : pageBytes
})

const rootOf = (tree: 'free' | 'main') => pageBytes * whole.readUInt32LE(meta + (tree === 'free' ? 88 : 136))

test.each([
  [/empty/, (bytes) => bytes.subarray(0, 0)],
  [/beyond the end/, (bytes) => bytes.subarray(0, bytes.length / 2)],
  [/header is lost/, (bytes) => bytes.fill(0, 0, pageBytes)],
  [/header is lost/, (bytes) => bytes.fill(0, pageBytes, 2 * pageBytes)],
  // LMDB would go back to the transaction before, without a word.
  [/headers disagree/, (bytes) => bytes.fill(0, meta + 152, meta + 160)],
  [/has \d+ of 0 rows/, (bytes) => bytes.fill(0, meta + 128, meta + 136)],
  [/page \d+ is garbled/, (bytes) => bytes.fill(0, rootOf('main'), rootOf('main') + pageBytes)],
  [/page \d+ is garbled/, (bytes) => bytes.fill(7, rootOf('free'), rootOf('free') + pageBytes)],
  [/out of order/, (bytes) => Buffer.from(bytes.toString('latin1').replaceAll('row/3', 'row/9'), 'latin1')],
  [
    /free pages/,
    (bytes) => {
      // The first list of free pages becomes one that has the root, which the next write would overwrite.
      const node = rootOf('free') + 24 + bytes.readUInt16LE(rootOf('free') + 24)
      bytes.writeUInt32LE(1, node + 16)
      bytes.writeBigInt64LE(BigInt(rootOf('main') / pageBytes), node + 24)
      return bytes
    },
  ],
])('a damaged file is found out: %s', async (reason, harm) => {
  const harmed = harm(Buffer.from(whole))
  expect(await checkLmdb(fileOf(harmed))).toEqual({ state: 'damaged', reason: expect.stringMatching(reason) })
  expect(fs.readFileSync(join(folder, 'harmed.mdb')).equals(harmed)).toBe(true)
})

test('the child reads a whole file, and dies alone of a short one', async () => {
  expect(await tryInChild(path, 'values')).toEqual({ outcome: 'passed' })
  expect(await tryInChild(fileOf(whole.subarray(0, whole.length / 2)), 'values')).toMatchObject({
    outcome: 'damaged',
  })
})

test('trouble with the check is never held against the file', async () => {
  expect(await checkLmdb(join(folder, 'none.mdb'))).toEqual({ state: 'missing' })
  expect(await checkLmdb(folder)).toMatchObject({ state: 'unchecked' })
  const { execPath } = process
  onTestFinished(() => void Object.assign(process, { execPath }))
  process.execPath = join(folder, 'no-such-node')
  expect(await tryInChild(path, 'keys')).toMatchObject({ outcome: 'failed' })
  expect(await checkLmdb(path)).toEqual({ state: 'whole' })
})

test('a child that prints other things for ever is not waited for', async () => {
  const [chatter, started] = [join(folder, 'chatter.cjs'), join(folder, 'started')]
  const program = `for (;;) {
    fs.writeSync(1, 'hello\\n')
    fs.writeFileSync(${JSON.stringify(started)}, '')
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5)
  }`
  fs.writeFileSync(chatter, `const fs = require('node:fs'); ${program}`)
  vi.stubEnv('NODE_OPTIONS', `--require ${JSON.stringify(chatter)}`)
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
  const clock = setInterval(() => fs.existsSync(started) && vi.advanceTimersByTime(2000), 20)
  onTestFinished(() => {
    clearInterval(clock)
    vi.useRealTimers().unstubAllEnvs()
  })
  expect(await tryInChild(path, 'keys')).toEqual({
    outcome: 'failed',
    reason: 'the check ended early (hang)',
  })
})

test.each([
  ['damaged', 'reading\n', '', 'SIGBUS'],
  ['damaged', 'reading\n', 'mdb.c: Assertion failed', 'SIGABRT'],
  ['damaged', 'reading\n', '', 0xc0000005],
  ['damaged', 'reading\n', '', 'hang'],
  ['damaged', 'reading\nerror -30796 (MDB_CORRUPTED)\n', '', 0],
  ['damaged', 'reading\nwrong it has 1 of 2 rows\n', '', 0],
  ['failed', 'reading\n', '', 'SIGKILL'],
  ['failed', 'reading\n', 'JavaScript heap out of memory', 'SIGABRT'],
  ['failed', '', '', 'SIGBUS'],
  ['failed', '', '', 'hang'],
  ['failed', 'error 13 (Permission denied)\n', '', 0],
  ['failed', 'error 28 (No space left on device)\n', '', 0],
])('a trial counts as %s after %j, %j and %s', (outcome, output, complaints, end) => {
  expect(judgeTrial({ output, complaints, end }).outcome).toBe(outcome)
})

test.each([
  ['win32', 112, 'ENOSPC'],
  ['win32', 39, 'ENOSPC'],
  ['win32', 5, 'EACCES'],
  ['win32', 23, 'EIO'],
  ['win32', 28, undefined],
  ['win32', -30796, 'EIO'],
  ['linux', 28, 'ENOSPC'],
  ['linux', 5, 'EIO'],
])("on %s, LMDB's error %i is %s", (platform, code, name) => {
  expect(
    translated(Object.assign(new Error('failed'), { code }), { hasWin32Errors: platform === 'win32' }).code,
  ).toBe(name)
})
