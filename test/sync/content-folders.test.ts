import * as fs from 'node:fs'
import { expect, test } from 'vitest'
import { systemRuntime } from '../../node/sync/runtime.ts'
import { orAborted } from '../../protocol/support/waiting.ts'
import { payloadBytes } from '../../protocol/wire/messages.ts'
import { KIB, MIB, noise, spliced } from './content-support.ts'
import { eventually, useTeams } from './support.ts'

const world = useTeams()

test('synced folders exchange little more than what is new in a file', async () => {
  const { a, b, members } = await world.team()
  let receivedBytes = 0
  const counted = world.mesh.store(b.name).neighbours
  const ask = counted.ask.bind(counted)
  counted.ask = async (id, kind, ...rest) => {
    const answer = await ask(id, kind, ...rest)
    if (kind === 'content') receivedBytes += payloadBytes(answer.parts)
    return answer
  }
  for (const member of members) {
    member.hooks.get = () => Promise.reject(new Error('content is to come from the neighbour'))
    await member.restart({ neighbours: world.mesh.store(member.name).neighbours })
    await member.add()
  }
  async function bytesFor(path, content) {
    receivedBytes = 0
    fs.writeFileSync(`${a.directory}.saved`, content)
    fs.renameSync(`${a.directory}.saved`, a.path(path))
    await eventually(() => expect(b.read(path).equals(content)).toBe(true))
    return receivedBytes
  }

  const first = noise(1, 5 * MIB)
  expect(await bytesFor('film', first)).toBeGreaterThan(5 * MIB)
  const edited = spliced(first, MIB, 4 * KIB, noise(2, 4 * KIB))
  expect(await bytesFor('film', edited)).toBeLessThan(10 * KIB)
  expect(await bytesFor('film', spliced(edited, 10, 0, noise(3, 100)))).toBeLessThan(40 * KIB)
  expect(await bytesFor('trailer', Buffer.concat([noise(4, KIB), first.subarray(3e6, 4e6)]))).toBeLessThan(
    20 * KIB,
  )
})

test('a download goes on where it was when its only holder left', async () => {
  const { a, b, members } = await world.team()
  const neighboursOf = ({ name }) => world.mesh.store(name).neighbours
  a.hooks.put = (_put, _name, _content, { signal }) => orAborted(new Promise(() => {}), signal)
  let [limit, receivedBytes] = [3 * MIB, 0]
  const reader = neighboursOf(b)
  const ask = reader.ask.bind(reader)
  reader.ask = async (id, kind, question, ...rest) => {
    if (kind === 'content' && question.reads.some(({ offset }) => offset >= limit)) throw new Error('away')
    const answer = await ask(id, kind, question, ...rest)
    if (kind === 'content') receivedBytes += payloadBytes(answer.parts)
    return answer
  }
  b.hooks.put = a.hooks.put
  for (const member of members) {
    await member.restart({ neighbours: neighboursOf(member) })
    await member.add()
  }
  const film = noise(1, 4 * MIB)
  fs.writeFileSync(`${a.directory}.saved`, film)
  fs.renameSync(`${a.directory}.saved`, a.path('film'))
  await eventually(() => expect(b.drafts().filter((name) => name.endsWith('.part'))).toHaveLength(1))
  await a.pause()
  await eventually(async () => expect((await b.status()).neighbours).toBeUndefined())
  await b.reaches({ waitingDownloads: 0 })
  ;[limit, receivedBytes] = [Infinity, 0]
  await a.unpause()
  await eventually(() => expect(b.read('film').equals(film)).toBe(true))
  expect(receivedBytes).toBeLessThan(3 * MIB)
})

test('a file that is being copied in, with no event, is not sent in part', async () => {
  const { a, store, name } = await world.team({}, ['peer1'])
  let [listener, stepsLeft, frozenMs] = [undefined, 0, undefined]
  const watcher = (_, given) => {
    listener = given
    return { enter() {}, leave() {}, close: async () => {} }
  }
  // The copy gets further before each turn of sync's loop. No time passes within such a turn, however busy the machine.
  const yieldTurn = async (signal) => {
    await systemRuntime.yieldTurn(signal)
    frozenMs = stepsLeft > 0 ? performance.now() : undefined
    if (stepsLeft-- > 0) fs.appendFileSync(a.path('copy'), noise(stepsLeft, 2 * MIB))
  }
  const clock = { ...systemRuntime.clock, elapsed: () => frozenMs ?? performance.now() }
  await a.restart({ watcher, runtime: { ...systemRuntime, clock, yieldTurn } })
  await a.add()
  await a.reaches({ state: 'up to date' })
  const sizes = []
  a.hooks.put = (put, _name, _content, { size }) => sizes.push(size) && put()
  stepsLeft = 3
  listener.onEvent('copy')
  await eventually(async () => expect((await store.stat(name('copy'))).size).toBe(6 * MIB))
  expect(sizes).toEqual([6 * MIB])
})
