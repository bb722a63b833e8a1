// Envelopes under real keys, and the rules on a card.
import { generateKeyPair } from '@libp2p/crypto/keys'
import { expect, test } from 'vitest'
import { identityOf } from '../../node/fleet/keys.ts'
import { systemRandom } from '../../node/os/system.ts'
import { describeRules, NO_RULES, testOfRules } from '../../node/sync/rules/described-rules.ts'
import { LeavingOut } from '../../node/sync/rules/leaving-out.ts'
import { openEnvelope, paddedSize, sealEnvelope, verifyEnvelope } from '../../protocol/parcels/envelope.ts'

const TEXT = { decode: (bytes) => Buffer.from(bytes).toString() }
const member = async () => ({ storeId: 'store', identity: identityOf(await generateKeyPair('Ed25519')) })
const [ann, bob, eve] = await Promise.all([member(), member(), member()])
const content = { id: '1', recipients: [bob.identity.id], message: Buffer.from('the secret') }
const { signed } = await sealEnvelope(ann, 'parcel', content, systemRandom)
const envelope = await verifyEnvelope(eve, 'parcel', ann.identity.id, signed)
const textFor = async (reader, opened) => (await openEnvelope(reader, 'parcel', opened, TEXT))?.message

test('an envelope opens for its sender and its recipients alone', async () => {
  expect([await textFor(ann, envelope), await textFor(bob, envelope)]).toEqual(['the secret', 'the secret'])
  expect(Buffer.from(signed).includes('secret')).toBe(false)
  const keys = envelope.keys.map(({ key }) => ({ key, recipient: eve.identity.id })).reverse()
  expect(await textFor(eve, { ...envelope, keys })).toBeUndefined()
})

test('an envelope is bound to its store, its kind, its sender, its id and its recipients', async () => {
  const sender = ann.identity.id
  expect(await verifyEnvelope({ ...bob, storeId: 'other' }, 'parcel', sender, signed)).toBeUndefined()
  expect(await verifyEnvelope(bob, 'card', sender, signed)).toBeUndefined()
  expect(await verifyEnvelope(bob, 'parcel', eve.identity.id, signed)).toBeUndefined()
  const renamed = Buffer.from(signed)
  renamed.write(eve.identity.id, renamed.indexOf(bob.identity.id))
  for (const bytes of [renamed, signed.subarray(0, -1), new Uint8Array(), Buffer.alloc(99, 0xff)])
    expect(await verifyEnvelope(bob, 'parcel', sender, bytes)).toBeUndefined()
  expect(await textFor(bob, { ...envelope, sender: eve.identity.id })).toBeUndefined()
  expect(await textFor(bob, { ...envelope, id: '2' })).toBeUndefined()
})

test('padding hides small sizes, and adds at most an eighth to others', () => {
  expect([0, 1000, 1025, 1_000_000, 2 ** 30 + 1].map(paddedSize)).toEqual([
    1024,
    1024,
    1088,
    1_015_808,
    2 ** 30 + 2 ** 25,
  ])
  for (let bytes = 1024; bytes < 2 ** 32; bytes = Math.ceil(bytes * 1.01)) {
    expect(paddedSize(bytes) / bytes).toBeGreaterThanOrEqual(1)
    expect(paddedSize(bytes) / bytes).toBeLessThanOrEqual(1.125)
  }
})

test.each([false, true])(
  "described rules judge as the folder's own do (ignoring case: %s)",
  (ignoresCase) => {
    const lines = ['build/', '*.{iso,dmg}', '!keep.iso', '!*.tmp', '/top'].map((pattern) => ({ pattern }))
    const sources = { directory: '/no/such/folder', prefix: '', lines, ignoresCase, isStored: () => false }
    const own = new LeavingOut({ ...sources, exclude: ['HR/Dismissals', '*.key', '#*.bak'] })
    const described = describeRules(own.plainRules, 'salt')
    expect(JSON.stringify(described)).not.toMatch(/dismissals/i)
    const leavesOut = testOfRules(described, 'salt')
    const paths = [
      ...[
        'HR',
        'HR/Dismissals',
        'hr/dismissals/a',
        'HR/Dismissals2',
        'a/b.key',
        'a/b.KEY',
        '#a.bak',
        'a.bak',
      ],
      ...['build', 'a/build/b', 'x.dmg', 'keep.iso', 'a.tmp', 'a/.DS_Store', 'top', 'a/top'],
    ]
    for (const isFolder of [false, true])
      expect(paths.filter((path) => leavesOut(path, isFolder))).toEqual(
        paths.filter((path) => own.leavesOut(path, isFolder)),
      )
  },
)

test("another member's patterns count only within the bounds", () => {
  const ignorePatterns = ['*a*a*a*b', 'x'.repeat(300), '[z-a', ...Array(511).fill('*.iso'), 'late']
  const leavesOut = testOfRules({ ...NO_RULES, ignorePatterns }, 'salt')
  expect(['aaab', 'x'.repeat(300), 'late', 'a.iso'].filter((path) => leavesOut(path, false))).toEqual([
    'a.iso',
  ])
})
