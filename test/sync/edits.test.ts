import { describe, expect, test } from 'vitest'
import { offerOf, readOffer } from '../../node/sync/direct/offers.ts'
import { attributesOf, storedEditOf } from '../../node/sync/plan/attributes.ts'
import { asStored, editAfter, versionOf } from '../../node/sync/plan/edits.ts'
import { weigh } from '../../node/sync/plan/precedence.ts'
import { formatVector, MAX_WRITERS } from '../../node/sync/plan/vectors.ts'
import { Hasher } from '../../node/sync/state/blocks.ts'
import { packAttributes } from '../../protocol/attributes.ts'
import { Offer } from '../../protocol/schema/index.ts'

const maker = (number, author = `m${number}`) => ({ writer: number.toString(16).padStart(12, '0'), author })
const [ana, ben] = [maker(1, 'ana'), maker(2, 'ben')]
const file = (text, mtimeMs = 1) => {
  const { hash } = new Hasher().update(Buffer.from(text)).digest()
  return { kind: 'file', size: text.length, mtimeMs, executable: false, hash }
}
const base = asStored(editAfter(undefined, file('base'), maker(9)), 1)
const edit = (by, text, before = base) =>
  editAfter(before, text === undefined ? undefined : file(text, 2), by)
const inStore = (written, before = base, name = 'doc') => {
  const object = written.entry && { size: written.entry.size, modified: '2030-01-01' }
  const stored = { version: before.version + 1, attributes: attributesOf('doc', written, before), object }
  return storedEditOf(name, stored, before.seen)
}

describe('of two edits', () => {
  const first = edit(ana, 'one')
  test.each([
    ['the one that has seen the other', edit(ben, 'two', first), first, 'take'],
    ['the lower id, with a copy', first, edit(ben, 'two'), 'yield'],
    ['the one in the store, with a copy', inStore(edit(ben, 'two')), first, 'yield'],
    ['either of two with one content', first, edit(ben, 'one'), 'take'],
    ['an edit, not a deletion in the store', edit(ben, 'two'), inStore(edit(ana, undefined)), 'take'],
    ['a deletion, not a touch in the store', edit(ben, undefined), inStore(edit(ana, 'base')), 'take'],
    ['an edit, not a touch', edit(ben, 'two'), edit(ana, 'base'), 'take'],
    [
      'a file that was put back, not a deletion',
      inStore(edit(ben, 'base', edit(ben, undefined))),
      edit(ana, undefined),
      'take',
    ],
    [
      'a deletion of what the store has not seen',
      edit(ana, undefined, first),
      inStore(edit(ben, undefined)),
      'take',
    ],
  ])('stays %s, for both holders', (_, winner, loser, verdict) => {
    expect([weigh(winner, loser), weigh(loser, winner)]).toEqual(['keep', verdict])
  })
})

test('attributes that a patch or a rename has inherited make a plain write, which has seen the version before', () => {
  const written = edit(ana, 'one')
  const attributes = attributesOf('doc', written, base)
  const object = { size: 3, modified: '2030-01-01' }
  const own = storedEditOf('doc', { version: 2, attributes, object }, undefined)
  const patched = storedEditOf('doc', { version: 3, attributes, object }, own.seen)
  const renamed = storedEditOf('other', { version: 2, attributes, object }, undefined)
  expect([own, patched, renamed].map((each) => weigh(written, each))).toEqual(['same', 'take', 'yield'])
  expect([patched.entry.hash, renamed.entry.hash]).toEqual([undefined, undefined])
  expect(Number.isInteger(versionOf(written))).toBe(false)
})

test('a vector stays small however many have written, and an edit that it has forgotten is kept', () => {
  const edits = [edit(maker(100), 'first')]
  for (let count = 1; count < 200; count++)
    edits.push(edit(maker(100 + count), `text ${count}`, edits.at(-1)))
  const last = inStore(edits.at(-1))
  expect(Object.keys(last.seen)).toHaveLength(MAX_WRITERS + 1)
  expect([edits[0], edits.at(-MAX_WRITERS)].map((each) => weigh(each, last))).toEqual(['yield', 'take'])
})

describe('an offer', () => {
  const pathOf = (name) => (name.startsWith('team/') ? name.slice(5) : undefined)
  const renamed = editAfter(base, { ...file('one'), author: 'ana' }, ana, 'old')
  const good = offerOf('team', 'doc', renamed)
  const read = (changes) => readOffer(Offer.decode(Offer.encode({ ...good, ...changes })), pathOf)
  const withEntry = (changes) => ({ entry: { ...good.entry, ...changes } })

  test('arrives as it left', () => expect(read({})).toEqual({ path: 'doc', edit: renamed }))

  test.each([
    ['a name outside the folder', { name: 'other/doc' }],
    ['a name that leads out', { name: 'team/../../etc/passwd' }],
    ['an empty part', { name: 'team//doc' }],
    ['a control character', { name: 'team/a\nb' }],
    ['a name that is too long', { name: `team/${'x'.repeat(256)}` }],
    ['another Unicode form', { name: 'team/cafe\u0301' }],
    ['a writer that is none', { writer: '__proto__' }],
    ['no count', { count: 0 }],
    ['a count that leaves no room for the next', { count: 10 ** 14 - 1 }],
    ['a vector that leaves no room for the next', { seen: `${ben.writer}.${10 ** 14 - 1}` }],
    ["the store's id without its version", { writer: 'store' }],
    ['a version that it has not seen', { version: 9 }],
    ['a garbled vector', { seen: 'constructor.1' }],
    ['too long a vector', { seen: Array.from({ length: 99 }, (_, at) => `${maker(at).writer}.1`).join(' ') }],
    ['an author who is no member', { author: '../x' }],
    ['an unknown kind', withEntry({ kind: 'device' })],
    ['a folder with content', withEntry({ kind: 'folder' })],
    ['a huge link', withEntry({ kind: 'link', size: 1e6 })],
    ['a huge file', withEntry({ size: 2 ** 50 })],
    ['no hash', withEntry({ hash: '' })],
    ['no time', withEntry({ mtimeMs: Number.NaN })],
    ['garbled privacy', withEntry({ privacy: 'x' })],
    ['privacy that JSON would blow up', withEntry({ privacy: `1 ${'\u0001'.repeat(500)}` })],
  ])('is ignored for %s', (_, changes) => expect(read(changes)).toBeUndefined())

  test('is no rename if it comes from outside the folder', () => {
    for (const from of ['other/doc', 'team/../x', 'team/doc'])
      expect(read({ otherName: from }).edit.from).toBeUndefined()
  })

  test('that is as large as may be still fits into attributes', () => {
    const count = 10 ** 12 - 1
    const seen = Object.fromEntries(Array.from({ length: MAX_WRITERS }, (_, at) => [maker(at).writer, count]))
    const counts = Array(50).fill('999999999').join('.')
    const entry = { ...good.entry, executable: true, mtimeMs: -1e14, privacy: `${counts} 12345678` }
    const touches = formatVector({ [ben.writer]: count, store: count })
    const { edit } = read({
      seen: formatVector(seen),
      author: '漢'.repeat(63),
      count,
      entry,
      touches,
      losers: [1, 2, 3, 4].map((at) => `${maker(at).writer}.${count}`),
    })
    edit.entry.change = { offset: 2 ** 44, length: 2 ** 44, from: entry.hash, to: entry.hash }
    expect(() => packAttributes(attributesOf('team/doc', edit, base))).not.toThrow()
  })
})
