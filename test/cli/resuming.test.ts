// Real commands, and a real control server over a real mesh, with a cut between those two where a link would fail.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest'
import { createTestMesh } from '../../node/testing.ts'
import { DamagedError, TooFewPeersError } from '../../protocol/errors.ts'
import { KEEP_INTERRUPTED_MS } from '../../protocol/limits.ts'
import { useScriptedNode } from '../daemon/support.ts'
import { EXACT_TRAFFIC_CODE, getWithCut, receivedDuring } from '../store/cut.ts'
import { eventually, isPosix, launch, useFolder } from './support.ts'

const MIB = 1024 * 1024
const SIZE = 4 * MIB
/** About 70%, and not the end of a batch in either process. */
const CUT = 2.875 * MIB
const KEPT = /warning: kept 2\.9 MiB in .*\.tmp.*run the same command again/

const { home, behind } = useScriptedNode()
const scratch = useFolder()
const content = randomBytes(SIZE)
let mesh
let folder
let wholeBytes

beforeAll(async () => {
  mesh = await createTestMesh({ code: EXACT_TRAFFIC_CODE })
  await mesh.client.put('big', content)
  wholeBytes = await receivedDuring(mesh.client, async () => (await mesh.client.get('big')).bytes())
})
afterAll(() => mesh.close())
beforeEach(() => {
  folder = fs.mkdtempSync(join(scratch, 'target-'))
  behind.list = (...args) => mesh.client.list(...args)
  behind.get = (...args) => mesh.client.get(...args)
})

const path = (name) => join(folder, name)
const start = (...args) => launch(['get', ...args, '--home', home.root], { cwd: folder })
const hidden = () => fs.readdirSync(folder).filter((name) => name.startsWith('.'))
const hiddenSizes = () => hidden().map((name) => fs.statSync(path(name)).size)
const holds = (name, bytes) => fs.readFileSync(path(name)).equals(bytes)
const outage = () => new TooFewPeersError('gone', [])

/** Cuts the next download of an object called `big`. */
function cutNext(error?: Error, bytes = CUT) {
  const { get } = behind
  behind.get = async (name, options) => {
    if (!name.endsWith('big')) return get(name, options)
    behind.get = get
    return getWithCut(get, name, options, bytes, error)
  }
}

async function failOnce(...args) {
  cutNext(outage())
  expect(await start(...args).done).toMatchObject({ code: 4, stderr: expect.stringMatching(KEPT) })
}

async function stalled(...args) {
  cutNext()
  const command = start(...args)
  await eventually(() => expect(hiddenSizes()).toEqual([CUT]))
  return command
}

/** The share of a whole download that a successful get takes. */
async function shareOf(...args) {
  const get = async () => expect(await start(...args).done).toMatchObject({ code: 0, stderr: '' })
  return (await receivedDuring(mesh.client, get)) / wholeBytes
}

test.runIf(isPosix).each(['SIGINT', 'SIGKILL'] as const)('get goes on after %s', async (signal) => {
  fs.writeFileSync(path('file'), 'old')
  fs.chmodSync(path('file'), 0o440)
  const { child, done } = await stalled('big', 'file')
  expect(fs.statSync(path(hidden()[0])).mode & 0o077).toBe(0)
  child.kill(signal)
  expect((await done).stderr).toMatch(signal === 'SIGINT' ? KEPT : /^$/)
  expect(holds('file', Buffer.from('old'))).toBe(true)
  expect(await shareOf('big', 'file')).toBeLessThan(0.4)
  expect([holds('file', content), hidden(), fs.statSync(path('file')).mode & 0o777]).toEqual([
    true,
    [],
    0o440,
  ])
})

test('a corrupt part and a changed object cost only what differs', async () => {
  await mesh.client.put('changing/big', content)
  await failOnce('changing/big', 'file')
  const part = path(hidden()[0])
  fs.writeFileSync(part, fs.readFileSync(part).fill(0, 1000, 2000))
  const changed = Buffer.from(content.subarray(0, 2 * MIB + 3)).fill(1, MIB, MIB + 10)
  await mesh.client.put('changing/big', changed)
  expect(await shareOf('changing/big', 'file')).toBeLessThan(0.1)
  expect([holds('file', changed), hidden()]).toEqual([true, []])
})

test('a range goes on too, and a new file gets the mode of one, whatever the first try met', async () => {
  fs.writeFileSync(path('file'), 'old')
  const { mode } = fs.statSync(path('file'))
  const args = ['big', 'file', '--offset', String(MIB / 2 + 1)]
  await failOnce(...args)
  fs.rmSync(path('file'))
  expect(await shareOf(...args)).toBeLessThan(0.25)
  expect([holds('file', content.subarray(MIB / 2 + 1)), fs.statSync(path('file')).mode]).toEqual([true, mode])
})

test('a second get to the same target leaves the first one its file', async () => {
  const first = await stalled('big', 'file')
  const [part] = hidden()
  expect(await shareOf('big', 'file')).toBeGreaterThan(0.9)
  expect([holds('file', content), hidden(), hiddenSizes()]).toEqual([true, [part], [CUT]])
  first.child.kill('SIGKILL')
  await first.done
})

test.each([
  ['succeeds', undefined],
  ['fails', outage()],
])("a get that %s leaves alone another file that has taken its part's name", async (_, error) => {
  const rest = Promise.withResolvers()
  behind.get = async (name, options) => {
    const download = await mesh.client.get(name, options)
    async function* chunks() {
      yield content.subarray(0, CUT)
      await rest.promise
      if (error) throw error
      yield content.subarray(CUT)
    }
    return { ...download, [Symbol.asyncIterator]: chunks }
  }
  const { done } = start('big', 'file')
  await eventually(() => expect(hiddenSizes()).toEqual([CUT]))
  const [part] = hidden()
  fs.rmSync(path(part))
  fs.writeFileSync(path(part), 'the start of a second get')
  rest.resolve(undefined)
  expect(await done).toMatchObject({ code: error ? 4 : 0, stderr: expect.not.stringContaining('kept') })
  expect(error ? !fs.existsSync(path('file')) : holds('file', content)).toBe(true)
  expect([hidden(), holds(part, Buffer.from('the start of a second get'))]).toEqual([[part], true])
})

test('put -r leaves out the part of an unfinished get', async () => {
  await failOnce('big', 'file')
  fs.writeFileSync(path('.rwmesh-notes.tmp'), "the user's own")
  behind.put = (...args) => mesh.client.put(...args)
  const { code, stdout } = await launch(['put', '-r', folder, 'copy', '--json', '--home', home.root]).done
  expect([code, JSON.parse(stdout).map(({ name }) => name)]).toEqual([0, ['copy/.rwmesh-notes.tmp']])
})

test.runIf(isPosix)("a link with the part's name is not written through", async () => {
  await failOnce('big', 'file')
  const part = path(hidden()[0])
  fs.writeFileSync(path('precious'), 'mine')
  for (const link of [fs.symlinkSync, fs.linkSync]) {
    fs.rmSync(part)
    link(path('precious'), part)
    await shareOf('big', 'file')
    expect([holds('file', content), holds('precious', Buffer.from('mine'))]).toEqual([true, true])
  }
})

test('nothing is kept of a small download, after a final error, or of an object that is gone', async () => {
  cutNext(outage(), 1)
  expect([(await start('big', 'file', '--length', '100000').done).code, hidden()]).toEqual([4, []])
  cutNext(new DamagedError('rotten'))
  expect([(await start('big', 'file').done).code, hidden()]).toEqual([7, []])
  await mesh.client.put('leaving/big', content)
  await failOnce('leaving/big', 'file')
  await mesh.client.remove('leaving/big')
  expect([(await start('leaving/big', 'file').done).code, fs.readdirSync(folder)]).toEqual([3, []])
})

test('a later get frees the parts in its folder that are a week old, and nothing else', async () => {
  await failOnce('big', 'abandoned')
  const [abandoned] = hidden()
  // As a backup tool does. Such a part is never written again, but must still go.
  fs.linkSync(path(abandoned), path('backup'))
  const recent = `.rwmesh-${'0'.repeat(32)}.tmp`
  fs.writeFileSync(path('.rwmesh-notes.tmp'), "the user's own")
  for (const name of hidden()) fs.utimesSync(path(name), 0, (Date.now() - KEEP_INTERRUPTED_MS) / 1000 - 60)
  fs.writeFileSync(path(recent), fs.readFileSync(path(abandoned)))
  await shareOf('big', 'other', '--length', '1')
  expect(hidden().sort()).toEqual([recent, '.rwmesh-notes.tmp'])
})

test('get -r fetches neither what it has completed nor what it has begun, but mends a file that was edited', async () => {
  const files = { big: content, medium: randomBytes(MIB) }
  for (let index = 0; index < 16; index++) files[`small${index}`] = randomBytes(60_000)
  await Promise.all(Object.entries(files).map(([name, bytes]) => mesh.client.put(`tree/${name}`, bytes)))
  await failOnce('-r', 'tree', '.')
  fs.writeFileSync(path('small0'), randomBytes(60_000))
  expect(await shareOf('-r', 'tree', '.')).toBeLessThan(0.4)
  expect(fs.readdirSync(folder).sort()).toEqual(Object.keys(files).sort())
  expect(Object.keys(files).filter((name) => !holds(name, files[name]))).toEqual([])
})
