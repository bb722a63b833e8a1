import fs from 'node:fs'
import { describe, expect, test } from 'vitest'
import { orAborted } from '../../protocol/support/waiting.ts'
import { eventually, useTeams } from './support.ts'

const { team } = useTeams()
const PAUSED = { state: 'paused', isPausedByUser: true, reason: expect.stringMatching(/on request/) }

async function pausedTeam(tree) {
  const cast = await team(tree)
  await cast.a.add()
  expect(await cast.a.pause()).toMatchObject(PAUSED)
  return cast
}

test('changes on both sides wait, through a restart, a pass and an add, and none is lost', async () => {
  const { a, b, objects, settle } = await pausedTeam({ both: 'base', mine: 'base', theirs: 'base' })
  a.write({ both: 'by a', new: 'by a' })
  a.remove('mine')
  b.write({ both: 'from b' })
  b.remove('theirs')
  await b.once()
  const before = [a.tree(), await objects()]

  await a.restart()
  expect(await a.add()).toMatchObject(PAUSED)
  await a.reaches({ ...PAUSED, waitingUploads: 3, waitingDownloads: 1 })
  expect(await a.once()).toMatchObject({ ...PAUSED, uploaded: 0, deletedHere: 0 })
  expect([a.tree(), await objects()]).toEqual(before)

  expect(await a.unpause()).not.toHaveProperty('isPausedByUser')
  await a.restart()
  await a.reaches({ state: 'up to date' })
  expect(await settle()).toEqual({ both: 'from b', 'both.conflict-peer1-v2': 'by a', new: 'by a' })
})

test.each([
  ['before', false],
  ['after', true],
])(
  'a pause stops a pass whose write hangs %s it takes effect, and that is one version',
  async (_, isStored) => {
    const { a, objects, stored } = await team({ doc: 'base' })
    const hanging = Promise.withResolvers()
    a.next('put', async (put, _name, _content, { signal }) => {
      if (isStored) await put()
      hanging.resolve(signal)
      return orAborted(new Promise(() => {}), signal)
    })
    await a.add()
    a.write({ doc: 'edited' })
    const pass = a.once()
    const signal = await hanging.promise
    expect((await a.pause()).skipped).toEqual([])
    expect(signal.aborted).toBe(true)
    expect(await pass).toMatchObject(PAUSED)
    await a.unpause()
    expect(await a.once()).toMatchObject({ state: 'up to date' })
    expect([await objects(), await stored('doc'), a.tree()]).toEqual([
      { doc: 2 },
      'edited',
      { doc: 'edited' },
    ])
  },
)

test('a pause ends with sync remove, and needs a folder that is added', async () => {
  const { a } = await pausedTeam({ doc: 'base' })
  await a.sync.api.remove(a.directory, {})
  await expect(a.pause()).rejects.toThrow(/is not synced/)
  a.write({ doc: 'edited' })
  expect(await a.once()).toMatchObject({ state: 'up to date', uploaded: 1 })
})

describe('the end of a pause', () => {
  const tree = { one: '1', two: '2', three: '3' }

  test('does not delete for everyone a folder that was emptied in it', async () => {
    const { a, objects } = await pausedTeam(tree)
    a.remove(...Object.keys(tree))
    await expect(a.unpause()).rejects.toThrow(/emptied.*--restore.*--delete/)
    expect(await a.once()).toMatchObject({ state: 'paused', deletedInStore: 0 })
    expect(await objects()).toEqual({ one: 1, two: 1, three: 1 })
    await a.resume('restore')
    expect(a.tree()).toEqual(tree)
  })

  test('does not take a backup that was put back in it for edits', async () => {
    const { a, stored } = await team(tree)
    const backup = `${a.directory}-backup`
    fs.cpSync(a.directory, backup, { recursive: true })
    a.write({ one: 'newer' })
    await a.once()
    await a.add()
    await a.pause()
    fs.cpSync(backup, a.directory, { recursive: true })
    await expect(a.unpause()).rejects.toThrow(/earlier state.*--restore/)
    expect(await a.once()).toMatchObject({ state: 'paused', uploaded: 0 })
    expect(await stored('one')).toBe('newer')
  })

  test.each([
    ['restore', { ...tree, two: 'edited' }],
    ['delete', { two: 'edited', three: '3' }],
  ])('by --%s does so with a file that was deleted in it', async (choice, expected) => {
    const { a, settle } = await pausedTeam(tree)
    a.remove('one')
    a.write({ two: 'edited' })
    expect(await a.resume(choice)).not.toHaveProperty('isPausedByUser')
    expect(await settle()).toEqual(expected)
  })

  test('is not brought about by a resume that began before it', async () => {
    const { a } = await team(tree)
    a.hooks.put = (_put, _name, _content, { signal }) => orAborted(new Promise(() => {}), signal)
    await a.add()
    a.write({ one: 'edited' })
    const resuming = a.resume('restore')
    await eventually(() => expect(a.calls).toContain('put'))
    await a.pause()
    expect(await resuming).toMatchObject(PAUSED)
  })
})
