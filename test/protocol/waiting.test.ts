import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { forEach, forEachAndDrain } from '../../protocol/support/waiting.ts'

test.each([
  ['forEach throws at once', forEach, ['start 1', 'start 2', 'first', 'end 2']],
  ['forEachAndDrain waits for the rest', forEachAndDrain, ['start 1', 'start 2', 'end 2', 'first']],
])('after a failure no more work starts, and %s', async (_, run, expected) => {
  const events = []
  const work = async (item) => {
    events.push(`start ${item}`)
    await nextTurn()
    if (item === 1) throw new Error('first')
    await nextTurn()
    events.push(`end ${item}`)
    throw new Error('second')
  }
  const started = []
  const tracked = (item) => {
    started.push(work(item))
    return started.at(-1)
  }
  await run([1, 2, 3], 2, tracked).catch(({ message }) => events.push(message))
  await Promise.allSettled(started)
  expect(events).toEqual(expected)
})

test('in forEachAndDrain, a slow item holds up no others', async () => {
  const ended = []
  await forEachAndDrain([9, 1, 2, 3], 2, async (turns) => {
    for (let turn = 0; turn < turns; turn++) await nextTurn()
    ended.push(turns)
  })
  expect(ended).toEqual([1, 2, 3, 9])
})
