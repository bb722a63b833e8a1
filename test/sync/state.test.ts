import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { open } from 'lmdb'
import { describe, expect, test } from 'vitest'
import { systemRandom } from '../../node/os/system.ts'
import { LedgerFile } from '../../node/sync/state/ledger-file.ts'
import { readPlainLedger } from '../../node/sync/state/plain-ledger.ts'
import { Seal } from '../../node/sync/state/seal.ts'
import { filesUnder, useFolder } from '../cli/support.ts'
import { isPosix, useTeams } from './support.ts'

const { team } = useTeams()
const scratch = useFolder()

const stateOf = (laptop, name = '') => join(laptop.home.root, 'sync', name)
const ledgerOf = (laptop) => filesUnder(stateOf(laptop)).find((file) => file.endsWith('.mdb'))
const rewrite = (change) => (file) => fs.writeFileSync(file, change(fs.readFileSync(file)), { flag: 'r+' })
const DAMAGE = {
  'cut short': (file) => fs.truncateSync(file, Math.min(8192, fs.statSync(file).size >> 1)),
  emptied: (file) => fs.truncateSync(file),
  zeroed: rewrite((bytes) => bytes.fill(0)),
  'overwritten in part': rewrite((bytes) => bytes.fill(randomBytes(64), bytes.length >> 3, bytes.length - 9)),
  missing: (file) => fs.rmSync(file),
}
const startedOver = { warnings: [expect.stringMatching(/started over/)] }

async function whileStopped(laptop, change) {
  await laptop.sync.stop()
  await change()
  await laptop.start()
}

describe('a folder whose ledger is lost', () => {
  test.each(Object.keys(DAMAGE))('starts over without deleting or losing anything: %s', async (how) => {
    const { a, b, objects } = await team({ kept: 'k', edited: 'base', deleted: 'd' })
    await b.once({ exclude: ['hr'] })
    await whileStopped(b, () => DAMAGE[how](ledgerOf(b)))
    b.write({ edited: 'by b', 'hr/pay': 'secret' })
    b.remove('deleted')
    expect(await b.once()).toMatchObject({ state: 'up to date', deletedInStore: 0, ...startedOver })
    await a.once()
    expect(a.tree()).toEqual({ kept: 'k', edited: 'base', 'edited.conflict-peer2-v1': 'by b', deleted: 'd' })
    expect(await objects()).not.toHaveProperty('hr/pay')
  })

  test('stays paused, keeps a file that was being replaced, and can be removed', async () => {
    const { a } = await team({ doc: 'base' })
    await a.add()
    await a.pause()
    const draft = `${fs.readdirSync(a.path('.rwmesh'))[0]}/${crypto.randomUUID()}`
    await whileStopped(a, () => [DAMAGE.zeroed(ledgerOf(a)), a.write({ [`.rwmesh/${draft}`]: 'last edit' })])
    const warnings = [expect.any(String), expect.stringMatching(/\.kept files/)]
    expect(await a.once()).toMatchObject({ isPausedByUser: true, warnings })
    expect(a.drafts()).toEqual([`${draft}.kept`])
    await whileStopped(a, () => DAMAGE['cut short'](ledgerOf(a)))
    await a.sync.api.remove(a.directory, {})
    expect(await a.status()).toBeUndefined()
  })

  test('does not take an empty mount point for the folder', async () => {
    const { a } = await team({ doc: 'base' })
    await whileStopped(a, () => [DAMAGE.missing(ledgerOf(a)), a.remove('doc', '.rwmesh')])
    expect(await a.once()).toMatchObject({ state: 'paused', reason: expect.stringMatching(/mount it/) })
    expect(fs.readdirSync(a.directory)).toEqual([])
  })
})

test.runIf(isPosix).each(Object.keys(DAMAGE))('an open ledger is written again if it is %s', async (how) => {
  const { a, objects } = await team({ one: '1', two: '2', three: '3' })
  await a.add()
  await a.once()
  await a.pause()
  DAMAGE[how](ledgerOf(a))
  await a.unpause()
  await whileStopped(a, () => a.remove('one'))
  expect(await a.once()).not.toHaveProperty('warnings')
  expect(await objects()).toEqual({ two: 1, three: 1 })
})

describe('the registry', () => {
  test('is mended from its other file, whatever happens to one', async () => {
    const { a } = await team()
    await a.add({ exclude: ['hr'] })
    for (const damage of Object.values(DAMAGE)) {
      for (const name of ['folders.json', 'folders.copy.json']) {
        await whileStopped(a, () => damage(stateOf(a, name)))
        expect(await a.sync.api.status({})).toMatchObject([{ prefix: a.prefix, exclude: ['hr'] }])
      }
    }
  })

  const lose = (laptop) =>
    whileStopped(laptop, () => {
      DAMAGE.zeroed(stateOf(laptop, 'folders.json'))
      DAMAGE.missing(stateOf(laptop, 'folders.copy.json'))
    })

  test('if lost, lets nothing sync until the exclusions are given again', async () => {
    const { a, objects } = await team({ doc: 'base' })
    await a.add({ exclude: ['hr'] })
    await lose(a)
    a.write({ 'hr/pay': 'secret' })
    expect(await a.status()).toMatchObject({
      isForgotten: true,
      reason: expect.stringMatching(/sync add DIR/),
    })
    for (const call of [a.once, a.add, () => a.add({ exclude: ['SUBFOLDER'] })])
      await expect(call()).rejects.toThrow(/exclusions are lost/)
    await a.add({ exclude: ['hr'] })
    await a.once()
    expect(await a.sync.api.status({})).toMatchObject([{ state: 'up to date' }])
    expect(await objects()).toEqual({ doc: 1 })
  })

  test.each([
    ['the folder', (a) => a.directory],
    ['all folders', (a) => stateOf(a)],
  ])('if lost, lets the user remove %s', async (_, pathOf) => {
    const { a } = await team({ doc: 'base' })
    await lose(a)
    await a.sync.api.remove(pathOf(a), {})
    expect([await a.status(), ledgerOf(a)]).toEqual([undefined, undefined])
  })
})

test('no name shows in the home, and another key opens nothing', async () => {
  const { a, b } = await team({ 'personnel/salaries': 's', 'shredded-memo': 'm', 'visible-file': 'v' })
  a.remove('shredded-memo')
  await a.once()
  await b.add({ exclude: ['personnel'] })
  await b.once()
  await b.sync.api.remove(b.directory, {})
  const all = Buffer.concat(filesUnder(b.home.root).map((file) => fs.readFileSync(file)))
  const names = ['personnel', 'salaries', 'shredded', 'visible', b.directory]
  expect(names.filter((name) => all.includes(name))).toEqual([])
  await b.restart({ key: randomBytes(32) })
  expect(await b.status()).toMatchObject({ isForgotten: true })
})

describe('a ledger file', () => {
  const seal = new Seal(randomBytes(32), 'test', systemRandom)
  const digest = { hash: 'h', blocks: randomBytes(64) }
  async function withFile(name, work) {
    const file = new LedgerFile(join(scratch, name), seal)
    return Promise.resolve(work(file)).finally(() => file.close())
  }
  async function withRaw(name, work, encoding = 'binary') {
    const raw = open({ path: join(scratch, name), noSubdir: true, encoding })
    return Promise.resolve(work(raw)).finally(() => raw.close())
  }

  test('keeps its rows through compactions, which bound its batches', async () => {
    const rowsOf = (round) =>
      Array.from({ length: 1000 }, (_, at) => [`ids:${at}`, at < 10 ? undefined : round])
    await withFile('compact', async (file) => {
      await file.write([
        ['ids:0', 0],
        ['blocks:big', digest],
      ])
      for (let round = 1; round <= 20; round++) await file.write(rowsOf(round))
    })
    await withFile('compact', (file) => {
      expect(file.load()).toBe(true)
      expect([[...file.rows], file.blocks('blocks:big')]).toEqual([rowsOf(20).slice(10), digest])
    })
    expect(await withRaw('compact', (raw) => raw.getCount())).toBeLessThan(20)
  })

  test.each([
    [
      'changed by a bit',
      (raw, [first]) =>
        raw.put(
          first,
          Buffer.from(raw.get(first)).map((byte, at) => (at === 40 ? byte ^ 1 : byte)),
        ),
    ],
    ['gone', (raw, [, last]) => raw.remove(last)],
    ['replaced by an older one', (raw, [first, last]) => raw.put(last, raw.get(first))],
  ])('is not believed if a batch is %s', async (name, damage) => {
    await withFile(name, async (file) => {
      for (const generation of [1, 2]) await file.write([['numbers:generation', generation]])
    })
    await withRaw(name, (raw) => damage(raw, [...raw.getKeys()]))
    expect(await withFile(name, (file) => file.load())).toBe(false)
  })

  const entry = { kind: 'file', identity: '1:2', size: 3, version: 4 }
  const plain = { 'synced:doc': entry, 'remote:doc': { version: 4, entry }, 'numbers:generation': 7 }
  const odd = { 'remote:caf\ufffd': { version: 1 } }
  test.each([
    ['whole', {}, plain],
    ['with U+FFFD in a name', odd, { ...plain, ...odd }],
    ['with a name that is not UTF-8', {}, undefined, Buffer.from('ids:\xef\xff\xfd', 'latin1')],
    ['with a garbled row', { 'synced:doc': { ...entry, kind: 'fole' } }, undefined],
    ['with a garbled name', { 'synced:dog': entry }, undefined],
    ['with a garbled version', { 'remote:doc': { version: 5, entry } }, undefined],
  ])(
    'of the plain format is read only if it is sound: %s',
    async (name, change, expected, rawKey = undefined) => {
      const rows = Object.entries({ ...plain, 'numbers:format': 1, ...change })
      if (rawKey) rows.push([rawKey, { version: 1 }])
      await withRaw(name, (raw) => raw.batch(() => rows.map(([key, row]) => raw.put(key, row))), 'msgpack')
      const read = await readPlainLedger(join(scratch, name))
      expect(read && Object.fromEntries(read)).toEqual(expected)
    },
  )
})
