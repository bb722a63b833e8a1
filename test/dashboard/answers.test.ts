import { expect, test } from 'vitest'
import { checkNetwork, checkPresence } from '../../node/doctor/members.ts'
import { checkStore } from '../../node/doctor/store.ts'
import { answersTo } from '../../node/monitoring/summary.ts'

const peer = (name: string, slot: number, more = {}) => ({
  name,
  slot,
  role: 'member',
  reachable: true,
  ...more,
})
const statusWith = (changes = {}) => ({
  self: 'ana',
  code: { k: 1, r: 2, w: 2, n: 3 },
  canRead: true,
  canWrite: true,
  margin: { read: 1, write: 1 },
  missing: 0,
  peers: [peer('ana', 0), peer('ben', 1), peer('cy', 2)],
  clients: [],
  ...changes,
})
const stopped = { canRead: false, canWrite: false }

test.each([
  [{ ...stopped, missing: 2, peers: [peer('ana', 0)] }, '2 more peers must join', 'problem'],
  [{ ...stopped, margin: { read: -1, write: -1 } }, '1 more peer must come back', 'problem'],
  [{ ...stopped, peers: [peer('ana', 0, { role: 'storage' })] }, 'this node only holds symbols', 'ok'],
  [{ margin: { read: 0, write: 0 } }, 'no more peers may leave', 'warning'],
])('%j means: %s', (changes, margin, level) => {
  expect(answersTo(statusWith(changes)).write.margin).toBe(margin)
  expect(checkStore(statusWith(changes)).at(-1).level).toBe(level)
})

test('a peer that answers does not count while it is rebuilding or revoked', () => {
  const peers = [peer('ana', 0), peer('ben', 1, { rebuilding: true }), peer('cy', 2, { revoked: true })]
  expect(answersTo(statusWith({ peers })).read.here).toBe(1)
})

test('a share is rounded down, so that 100% means all', () => {
  const reshaping = { from: { k: 1, r: 1, w: 3, n: 3 } }
  const survey = { objects: 2, bytes: 10_000, secretBytes: 9999, unswitchedBytes: 7500 }
  const { secrecy, reshape } = answersTo(statusWith({ reshaping }), survey)
  expect(secrecy.text).toMatch(/ 99% .*rwmesh refresh/)
  expect(reshape).toEqual({ text: 'from (1, 1, 3, 3) to (1, 2, 2, 3); 25% switched', done: 0.25 })
})

test('a scrub tells damage, repairs and peers that it missed apart', () => {
  const sound = { reachable: true, corruptSymbols: 0, missingSymbols: 0, corruptRecords: 0 }
  const peers = [
    { ...sound, name: 'ana', corruptSymbols: 1, damaged: true },
    { ...sound, name: 'ben', missingSymbols: 1 },
    { ...sound, name: 'cy', reachable: false },
  ]
  const finished = new Date(Date.now() - 2.5 * 3600_000).toISOString()
  const lastScrub = { finished, report: { peers, unreadable: [], healthy: false } }
  expect(checkStore(statusWith({ lastScrub })).at(-1)).toMatchObject({
    level: 'problem',
    message: 'damage on ana; repaired ben; could not check cy (2 hours ago)',
  })
})

test.each([
  ['none', [], /no address of it is known/],
  ['none', ['no answer'], /asleep.*firewall/],
  ['none', ['no answer', 'another node answered'], /passed to another node/],
  ['direct', [], /connected but does not answer/],
])(
  'a peer that is away, with connection %s and problems %j, is explained',
  (connection, problems, advice) => {
    const attempts = problems.map((problem) => ({ address: '/ip4/192.0.2.7/tcp/4001', problem }))
    const network = { addresses: [], discovers: false, members: [{ name: 'ben', connection, attempts }] }
    const status = statusWith({ peers: [peer('ben', 1, { reachable: false })] })
    expect(checkPresence(status, network)[0].advice).toMatch(advice)
    expect(checkNetwork(network).level).toBe(problems.length > 0 ? 'warning' : 'ok')
  },
)
