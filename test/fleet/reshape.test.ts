import { randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { openRecovery } from '../../node/index.ts'
import { BLOCK, collect, digest, expectContent, patched, symbolOf } from '../store/support.ts'
import { codeOf, fleetOf, named } from './support.ts'

test('the paper’s example: the tenth peer sleeps through the switch, and serves at once', async () => {
  const fleet = await fleetOf(codeOf(8, 9, 9, 10))
  const content = randomBytes(45 * BLOCK + 123)
  await fleet.desk.put('a', content)
  const before = await symbolOf(fleet, 'p10', 'a')
  await fleet.stop('p10')

  const seen = []
  const report = await fleet.desk.reshape({
    code: codeOf(4, 7, 7, 10),
    onProgress: (progress) => seen.push(progress),
  })
  expect(report).toMatchObject({ code: codeOf(4, 7, 7, 10), objects: 1, bytes: content.length })
  expect(seen.at(-1)).toEqual({ doneBytes: content.length, totalBytes: content.length })

  await fleet.only('desk', ...named(10).slice(3))
  await expectContent(fleet.desk, 'a', content)
  expect((await fleet.store('p10').status()).traffic.bytesReceived).toBeLessThan(before.length)
  expect(digest(await symbolOf(fleet, 'p10', 'a'))).toBe(digest(before))
  await fleet.desk.patch('a', 'still writable', { offset: 7 })
  await expectContent(fleet.desk, 'a', patched(content, Buffer.from('still writable'), 7))
})

test('r grows and shrinks while one peer sleeps through both, and disks still recover', async () => {
  const fleet = await fleetOf(codeOf(1, 2, 4, 5))
  const content = randomBytes(9 * BLOCK + 1)
  await fleet.desk.put('a', 'an old version')
  await fleet.desk.put('a', content)
  await fleet.desk.put('gone', 'x')
  await fleet.desk.remove('gone')
  await fleet.stop('p5')
  await fleet.desk.reshape({ code: codeOf(3, 4, 4, 5) })
  await fleet.desk.put('b', 'between')
  await fleet.desk.reshape({ code: codeOf(2, 3, 4, 5) })
  expect(await fleet.desk.history('a')).toMatchObject([{ version: 2 }])
  await expect(fleet.desk.restore('gone')).rejects.toMatchObject({ name: 'NotFoundError' })
  expect(await fleet.desk.put('gone', 'back')).toMatchObject({ version: 3 })

  await fleet.only()
  const sleeper = fleet.laptops.p5
  const recovery = await openRecovery([sleeper, fleet.laptops.p1, fleet.laptops.p2, fleet.laptops.p3])
  const recovered = []
  for await (const object of recovery.objects()) recovered.push(digest(await object.bytes()))
  await recovery.close()
  expect(recovered).toContain(digest(content))

  await fleet.start('p5', 'p1', 'p2')
  await expectContent(fleet.store('p5'), 'a', content)
  await expectContent(fleet.store('p5'), 'b', 'between')
  await fleet.start('p3', 'p4')
  expect(await fleet.store('p5').scrub()).toMatchObject({ healthy: true, objects: 3 })
})

test('peers come and go while reads and writes go on, and an interrupted reshape resumes', async () => {
  const fleet = await fleetOf(codeOf(1, 2, 2, 3), ['s1', 's2', 's3'])
  const contents = Object.fromEntries(named(24, 'file').map((name) => [name, randomBytes(3 * BLOCK)]))
  for (const [name, content] of Object.entries(contents)) await fleet.desk.put(name, content)
  await fleet.desk.put('counter', '0')

  let isOver = false
  let count = 0
  const counting = (async () => {
    while (!isOver) {
      await fleet.store('p2').put('counter', String(++count))
      await expectContent(fleet.store('p3'), 'counter', String(count))
    }
  })()
  const wanted = { code: codeOf(2, 3, 4, 5), add: ['s1', 's2', 's3'], remove: ['p1'] }
  const stop = new AbortController()
  await expect(
    fleet.desk.reshape({ ...wanted, signal: stop.signal, onProgress: () => stop.abort() }),
  ).rejects.toThrow()
  expect(await fleet.desk.status()).toMatchObject({
    code: wanted.code,
    reshaping: { from: codeOf(1, 2, 2, 3) },
  })
  expect(await fleet.store('s1').reshape(wanted)).toMatchObject({ peers: ['s1', 'p2', 'p3', 's2', 's3'] })
  isOver = true
  await counting

  expect(await fleet.desk.reshape(wanted)).toMatchObject({ objects: 0 })
  await expect(fleet.store('p1').get('counter')).rejects.toThrow('was revoked')
  await fleet.only('desk', 's1', 's2', 's3')
  for (const [name, content] of Object.entries(contents)) await expectContent(fleet.desk, name, content)
  expect(await fleet.desk.stat('counter')).toMatchObject({ version: count + 1 })
  expect(await collect(fleet.desk.list())).toHaveLength(25)
})

test('in the midst of a reshape, the disks of the old code alone still give up what is not switched', async () => {
  const fleet = await fleetOf(codeOf(1, 2, 1, 2), ['s1', 's2'])
  await fleet.desk.put('a', randomBytes(40 * BLOCK))
  const stop = new AbortController()
  const handover = {
    add: ['s1', 's2'],
    remove: ['p1', 'p2'],
    signal: stop.signal,
    onProgress: () => stop.abort(),
  }
  await expect(fleet.desk.reshape(handover)).rejects.toThrow()
  await fleet.only()
  const recovery = await openRecovery([fleet.laptops.p1, fleet.laptops.p2])
  const [object] = await collect(recovery.objects())
  expect([object.name, object.unsettled, (await object.bytes()).length]).toEqual(['a', true, 40 * BLOCK])
  await recovery.close()
})

test('a reshape that cannot work is refused, and changes nothing', async () => {
  const fleet = await fleetOf(codeOf(1, 2, 2, 3), ['s1'])
  const refusal = (options, by = 'desk') =>
    fleet
      .store(by)
      .reshape(options)
      .catch(({ message }) => message)
  expect(await refusal({ code: codeOf(2, 3, 3, 4) })).toMatch('1 more with --add')
  expect(await refusal({ code: codeOf(1, 1, 2, 2) })).toMatch('1 more with --remove')
  expect(await refusal({ code: codeOf(2, 2, 2, 3) })).toMatch('r + w must be at least')
  expect(await refusal({ add: ['desk'], remove: ['p1'] })).toMatch('is a client')
  expect(await refusal({ add: ['nobody'] })).toMatch('no member is called')
  expect(await refusal({ add: ['s1'], remove: ['p1'] }, 'p1')).toMatch('cannot remove itself')
  await fleet.stop('s1')
  expect(await refusal({ code: codeOf(2, 2, 4, 4), add: ['s1'] })).toMatch(
    'under the new code, 3 of 4 peers reachable',
  )
  expect(await fleet.desk.status()).toMatchObject({ epoch: 1 })
})
