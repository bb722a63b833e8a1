import { expect, test } from 'vitest'
import { describeFolder } from '../../cli/ui/folder-status.ts'
import { checkFolder } from '../../node/doctor/folders.ts'
import { describeExchange, reassurance, whereIs } from '../../node/monitoring/exchange.ts'
import { blankStatus } from '../../node/sync/status.ts'

const folderWith = (changes) => ({
  ...blankStatus({ directory: '/Team', prefix: '', exclude: [] }),
  ...{ state: 'waiting', reason: 'too few peers', watching: true, isDirect: true },
  ...changes,
})

test.each([
  [{}, 'only on this laptop'],
  [{ with: ['ben', 'carol'] }, 'also with ben and carol, not yet in the store'],
  [{ parcelsAt: ['box'] }, 'left with box for the others, not yet in the store'],
  [{ author: 'ana' }, "ana's change, not yet in the store"],
  [{ author: 'ana', with: ['ana', 'ben'] }, "ana's change, also with ben, not yet in the store"],
  [{ with: [...'abcdefg'] }, 'also with a, b, c, d and 3 others, not yet in the store'],
  [{ direction: 'down', author: 'ana', with: ['ben'] }, "ana's change"],
  [{ direction: 'down' }, undefined],
])('a change with %j is: %s', (change, words) => {
  expect(whereIs({ direction: 'up', ...change })).toBe(words)
})

test.each([
  [{ neighbours: ['ben'] }, 'exchanging changes directly with ben'],
  [{}, 'no member is in reach to exchange changes with directly'],
  [{ isDirect: false }, 'direct exchange is off, so changes travel only through the store'],
  [{ state: 'up to date' }, undefined],
  [{ state: 'paused', neighbours: ['ben'] }, undefined],
])('a folder with %j is: %s', (changes, words) => {
  expect(describeExchange(folderWith(changes))).toBe(words)
})

test('sync is said to go on only if the store is out and a member is there', () => {
  const folders = [folderWith({ neighbours: ['cy', 'ben'] }), folderWith({ neighbours: ['ben'] })]
  expect(reassurance(false, folders)).toMatch(/directly with ben and cy,/)
  expect([reassurance(true, folders), reassurance(false, [folderWith({})])]).toEqual([undefined, undefined])
})

test('`sync status` and `doctor` say of each change who has it', () => {
  const waiting = [
    { path: 'a', direction: 'up', reason: 'too few peers' },
    { path: 'b', direction: 'up', isDeletion: true, with: ['ben'] },
    { path: 'c', direction: 'down', author: 'ben', reason: 'the disk is full' },
  ]
  const folder = folderWith({ waiting, waitingUploads: 2, sharedUploads: 1, waitingDownloads: 1 })
  expect(describeFolder(folder).slice(3)).toEqual([
    '  2 changes to send (1 of them already with another member), 1 to fetch:',
    '    send  a: only on this laptop',
    '    send  the deletion of b: also with ben, not yet in the store',
    "    fetch c: ben's change; the disk is full",
  ])
  expect(checkFolder(folder)[2]).toMatchObject({
    message: '2 changes are not yet in the store (1 of them already with another member)',
    details: ['a: only on this laptop', 'b: also with ben, not yet in the store'],
  })
})
