// Real members on real folders, in one process. without-quorum.test.ts tells the longer stories, on real processes.

import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { afterEach, describe, expect, test } from 'vitest'
import { TooFewPeersError } from '../../protocol/errors.ts'
import { eventually, useTeams } from './support.ts'

const world = useTeams({ k: 2, r: 3, w: 4, n: 5 })
const TREE = { doc: 'base', one: '1', two: '2' }
const MIB = 1024 * 1024
let running = []

afterEach(async () => {
  await Promise.all(running.splice(0).map(({ sync }) => sync.stop()))
  await world.mesh.heal()
})

const neighboursOf = ({ name }) => ({ neighbours: world.mesh.store(name).neighbours })

async function team(tree = TREE, names = ['peer1', 'peer2']) {
  const cast = await world.team(tree, names)
  running = [...cast.members]
  for (const member of cast.members) {
    await member.restart(neighboursOf(member))
    await member.add()
  }
  for (const { name, reaches } of cast.members)
    await reaches({ state: 'up to date', neighbours: names.filter((other) => other !== name) })
  return cast
}

const withoutQuorum = () => world.mesh.partition(['peer1', 'peer2'])
const sharedWith = (path, name) => ({ waiting: [{ path, direction: 'up', with: [name] }] })

describe('an edit that is not in the store', () => {
  async function unstored() {
    const cast = await team()
    await withoutQuorum()
    cast.a.write({ doc: 'by a' })
    await cast.b.reaches(sharedWith('doc', 'peer1'))
    return cast
  }

  test.each([
    ['direct exchange is turned off', (b) => b.add({ direct: false })],
    ['the folder is removed and added again', (b) => b.sync.api.remove(b.directory, {}).then(() => b.add())],
  ])('is still committed under its author when %s', async (_, change) => {
    const { a, b, store, name, objects } = await unstored()
    await a.sync.stop()
    await change(b)
    await world.mesh.heal()
    await b.reaches({ state: 'up to date' })
    expect([b.tree(), await objects()]).toEqual([
      { ...TREE, doc: 'by a' },
      { doc: 2, one: 1, two: 1 },
    ])
    expect((await store.stat(name('doc'))).attributes.author).toBe('peer1')
  })

  test('comes back from a colleague to its author, whose folder was emptied', async () => {
    const { a, b } = await unstored()
    a.remove(...Object.keys(TREE))
    await a.reaches({ state: 'paused' })
    await a.resume('restore').catch((error) => expect(error).toBeInstanceOf(TooFewPeersError))
    await a.gets({ ...TREE, doc: 'by a' })
    expect(b.tree()).toEqual(a.tree())
  })

  test('stays home once a rule leaves it out, and goes when the rule does', async () => {
    const { a, b, objects } = await team()
    await world.mesh.partition(['peer1'])
    a.write({ 'hr/pay': 'secret' })
    await a.once().catch((error) => expect(error).toBeInstanceOf(TooFewPeersError))
    await a.add({ exclude: ['hr'] })
    await world.mesh.heal()
    a.write({ later: 'x' })
    await b.gets({ ...TREE, later: 'x' })
    await a.reaches({ state: 'up to date' })
    expect(await objects()).not.toHaveProperty('hr/pay')
    await withoutQuorum()
    await a.add({ exclude: [] })
    await b.gets({ ...TREE, later: 'x', 'hr/pay': 'secret' })
  })
})

test('a rename moves no content, neither to a colleague nor later to the store', async () => {
  const { a, b, objects } = await team({ ...TREE, big: randomBytes(MIB) })
  await withoutQuorum()
  const { ino } = b.stat('big')
  a.rename('big', 'renamed')
  await eventually(() => expect([fs.existsSync(b.path('big')), b.stat('renamed').ino]).toEqual([false, ino]))
  await world.mesh.heal()
  await a.reaches({ state: 'up to date' })
  expect(await objects()).toEqual({ doc: 1, one: 1, two: 1, renamed: 1 })
  expect([...a.calls, ...b.calls].filter((call) => ['put', 'patch', 'get'].includes(call))).toEqual([])
})

test('an offer whose content does not come holds up nothing, and is never written', async () => {
  const { a, b, stored } = await team()
  await withoutQuorum()
  const { neighbours } = neighboursOf(a)
  let lies = 0
  neighbours.serve('content', ({ reads }) => {
    lies++
    return { parts: reads.map(({ length }) => ({ bytes: Buffer.alloc(length, '!') })) }
  })
  a.write({ doc: 'by a', fresh: 'new' })
  await eventually(() => expect(lies).toBeGreaterThan(0))
  b.write({ one: 'by b' })
  await a.gets({ ...TREE, doc: 'by a', fresh: 'new', one: 'by b' })
  expect(b.tree()).toEqual({ ...TREE, one: 'by b' })
  await world.mesh.heal()
  await b.gets(a.tree())
  await eventually(async () => expect(await stored('one')).toBe('by b'))
})

test('a member on a slow uplink sends its files once, and a colleague commits them under its name', async () => {
  const { a, b, c, store, name } = await team(TREE, ['client', 'peer1', 'peer2'])
  await world.mesh.link('client', { up: MIB })
  const sent = async () => (await world.mesh.store('client').status()).traffic.bytesSent
  const [before, photos] = [await sent(), ['p1', 'p2', 'p3', 'p4', 'p5']]
  for (const photo of photos) a.write({ [photo]: randomBytes(MIB) })
  for (const each of [a, b, c]) await each.reaches({ state: 'up to date' })
  await eventually(() => expect(photos.every((photo) => c.read(photo).equals(a.read(photo)))).toBe(true))
  // Committing them from there would add two and a half times their size.
  expect((await sent()) - before).toBeLessThan(2 * photos.length * MIB)
  for (const photo of photos)
    expect(await store.stat(name(photo))).toMatchObject({ version: 1, attributes: { author: 'client' } })
})
