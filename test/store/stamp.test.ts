import { cp, rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { meshForTest } from './support.ts'

const copy = (from, to) => cp(from, to, { recursive: true, preserveTimestamps: true })

const EXCHANGES = {
  'is left alone': [async () => {}, 'voting'],
  'is renamed and renamed back': [
    (directory) => rename(directory, `${directory}-away`).then(() => rename(`${directory}-away`, directory)),
    'voting',
  ],
  'is replaced by a fresh copy': [
    async (directory) => {
      await rename(directory, `${directory}-old`)
      await copy(`${directory}-old`, directory)
    },
    'doubted',
  ],
  'is overwritten by a backup, file by file, with the mark file too': [
    async (directory) => {
      await copy(`${directory}-backup`, directory)
      await rm(`${directory}.mark.json`)
    },
    'doubted',
  ],
  'has its database alone put back, with the mark file too': [
    async (directory) => {
      await copy(join(`${directory}-backup`, 'rows.mdb'), join(directory, 'rows.mdb'))
      await rm(`${directory}.mark.json`)
    },
    'rebuilding',
  ],
  'is overwritten by a backup': [(directory) => copy(`${directory}-backup`, directory), 'rebuilding'],
  'is wiped': [(directory) => rm(directory, { recursive: true }), 'rebuilding'],
}

test.each(Object.keys(EXCHANGES))('a peer that is alone knows when its directory %s', async (title) => {
  const [exchange, expected] = EXCHANGES[title]
  const mesh = await meshForTest({ code: { k: 1, r: 1, w: 2, n: 2 } })
  const directory = mesh.directoryOf('peer1')
  await mesh.stop('peer1')
  await copy(directory, `${directory}-backup`)
  await mesh.start('peer1')
  await mesh.store('peer1').put('a', 'content')
  await mesh.stop('peer1', 'peer2', 'client')

  await exchange(directory)
  await mesh.start('peer1')
  const [{ doubted, rebuilding }] = (await mesh.store('peer1').status()).peers
  expect(doubted ? 'doubted' : rebuilding ? 'rebuilding' : 'voting').toBe(expected)
})
