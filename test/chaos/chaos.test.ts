import { expect, test } from 'vitest'
import { chaos } from './chaos.js'
import { checkHistory, checkHistoryWithGaps } from './history.js'

test.skipIf(process.platform === 'win32')(
  'killed and suspended processes leave a linearizable history',
  async () => {
    const counts = await chaos({ kills: 12, code: { k: 2, r: 3, w: 4, n: 5 } })
    expect(counts.kills).toBeGreaterThanOrEqual(12)
    expect(Object.keys(counts.outcomes).length).toBeGreaterThan(1)
  },
)

const [a, b] = [Buffer.from('a'), Buffer.from('b')]
const first = { kind: 'put', bytes: a, start: 0, end: 1, version: 1 }
const second = { kind: 'put', bytes: b, start: 2, end: 3, version: 2 }
const failed = (error) => ({ ...second, version: undefined, error })
const get = (fields) => ({ kind: 'get', start: 4, end: 5, ...fields })

test('the checker accepts an unknown outcome either way', () => {
  expect(() =>
    checkHistory([first, failed('OutcomeUnknownError'), get({ version: 1, content: a })], [undefined, a, b]),
  ).not.toThrow()
  expect(() => checkHistory([first, failed('OutcomeUnknownError')], [undefined, a])).not.toThrow()
})

test.each([
  [/back in time/, [first, second, get({ version: 1, content: a })], [a, b]],
  [/wrong bytes/, [first, second, get({ version: 2, content: a })], [a, b]],
  [/lost or not yet written/, [first, second], [a]],
  [/no write explains/, [first, failed('TooFewPeersError')], [a, b]],
  [/no write explains/, [first, { ...second, ifVersion: 0 }], [a, b]],
  [/acknowledged twice/, [first, { ...second, version: 1 }], [a]],
  [/missed an object/, [first, get({ error: 'NotFoundError' })], [a]],
  [/conflict that was none/, [first, { ...failed('VersionConflictError'), ifVersion: 1 }], [a]],
])('the checker finds %s', (message, operations, contents) => {
  expect(() => checkHistory(operations, [undefined, ...contents])).toThrow(message)
})

test('where versions are no longer kept, the checker works them out, and still finds faults', () => {
  const unknown = failed('OutcomeUnknownError')
  const check = (...operations) => checkHistoryWithGaps([first, ...operations], new Map(), 3)
  check(unknown, { ...unknown, bytes: a, start: 2.5 }, get({ version: 2, content: b }))
  expect(() => check(unknown, get({ version: 2, content: a }))).toThrow(/no writes explain/)
  expect(() => check(failed('TooFewPeersError'))).toThrow(/no writes explain/)
  expect(() => check(second, get({ version: 1, content: a }))).toThrow(/back in time/)
})
