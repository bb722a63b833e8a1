// Two laptops that are never on together, and a member that only stores: each a real process.
import * as fs from 'node:fs'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { eventually, filesUnder, json, rwmesh, useFolder } from '../cli/support.ts'
import { treeOf } from '../sync/support.ts'

const folder = useFolder()
const LISTEN = ['--listen', '/ip4/127.0.0.1/tcp/0']
const homeOf = (name) => join(folder, `${name}-home`)
const pathOf = (name, ...parts) => join(folder, name, ...parts)
const ask = (name, ...args) => json([...args, '--home', homeOf(name)])
const start = (name) => ask(name, 'run', '--detach')
const stop = (name) => rwmesh(['stop', '--home', homeOf(name)])
const parcels = () => filesUnder(homeOf('box')).filter((file) => file.endsWith('.parcel'))
const bytesAtBox = () =>
  Buffer.concat(
    filesUnder(homeOf('box'))
      .filter((file) => !/ballast|lock$/.test(file))
      .map((file) => fs.readFileSync(file)),
  )

afterAll(() => Promise.all(['ann', 'bob', 'box'].map(stop)))

async function leaves(name, count) {
  await eventually(async () => {
    const [{ waiting }] = await ask(name, 'sync', 'status')
    expect(waiting.filter(({ parcelsAt }) => parcelsAt?.join() === 'box')).toHaveLength(count)
  })
}

test('they sync through it, and its home shows no name and no content', async () => {
  await ask('ann', 'init', '--name', 'ann', '--code', '1,3,1,3', ...LISTEN)
  await start('ann')
  for (const [name, role] of [
    ['box', 'storage'],
    ['bob', 'member'],
  ]) {
    const { invite } = await ask('ann', 'invite', '--role', role)
    await ask(name, 'join', invite, '--name', name, ...LISTEN)
    await start(name)
  }
  await eventually(async () => expect((await ask('bob', 'status')).canWrite).toBe(true))
  await stop('ann')
  for (const name of ['ann', 'bob']) fs.mkdirSync(pathOf(name))
  await ask(
    'bob',
    'sync',
    'add',
    pathOf('bob'),
    '--prefix',
    'Merger',
    '--exclude',
    'Dismissals',
    '--exclude',
    '*.ledger',
  )
  await eventually(() => expect(bytesAtBox().includes('card/')).toBe(true))
  await stop('bob')

  const tree = { 'takeover.txt': 'We buy them on Friday.', 'valuation.csv': 'overpriced,'.repeat(150_000) }
  for (const [path, text] of Object.entries({ ...tree, 'own.ledger': 'kept from Bob' }))
    fs.writeFileSync(pathOf('ann', path), text)
  await start('ann')
  await ask('ann', 'sync', 'add', pathOf('ann'), '--prefix', 'Merger')
  await leaves('ann', 2)
  await stop('ann')
  await stop('box')
  expect(parcels()).toHaveLength(2)
  const seen = bytesAtBox()
  expect(seen.length).toBeGreaterThan(tree['valuation.csv'].length)
  const secrets = ['Merger', 'Dismissals', '.ledger', 'takeover', 'valuation', 'on Friday', 'overpriced']
  expect(secrets.filter((secret) => seen.includes(secret))).toEqual([])

  await start('box')
  await start('bob')
  await eventually(() =>
    expect(treeOf(pathOf('bob'))['valuation.csv']?.length).toBe(tree['valuation.csv'].length),
  )
  await eventually(() => expect(Object.keys(treeOf(pathOf('bob'))).sort()).toEqual(Object.keys(tree)))
  fs.writeFileSync(pathOf('bob', 'takeover.txt'), 'Make it Monday.')
  fs.rmSync(pathOf('bob', 'valuation.csv'))
  await leaves('bob', 2)
  await stop('bob')
  await start('ann')
  await eventually(() =>
    expect(treeOf(pathOf('ann'))).toEqual({
      'takeover.txt': 'Make it Monday.',
      'own.ledger': 'kept from Bob',
    }),
  )

  await start('bob')
  await eventually(() => expect(parcels()).toEqual([]))
  expect((await rwmesh(['get', 'Merger/takeover.txt', '-', '--home', homeOf('ann')])).stdout).toBe(
    'Make it Monday.',
  )
})
