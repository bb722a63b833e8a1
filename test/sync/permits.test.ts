import { expect, test } from 'vitest'
import { PERMITS_BY_SIZE, STEPS_IN_FLIGHT } from '../../node/sync/limits.ts'
import { orAborted } from '../../protocol/support/waiting.ts'
import { eventually, useTeams } from './support.ts'

const { team } = useTeams()
const PHOTO_BYTES = 200_000

test('a backlog of uploads holds up no smaller file, no edit and no download, and status adds it up', async () => {
  const photo = (letter) => letter.repeat(PHOTO_BYTES)
  const { a, store, name, stored, objects } = await team({ retouched: photo('a') }, ['peer1'])
  const link = Promise.withResolvers()
  const started = []
  a.hooks.put = async (put, object, _, { size, signal, onProgress }) => {
    if (!object.includes('photo')) return put()
    started.push(size)
    onProgress({ doneBytes: 1000 })
    await orAborted(link.promise, signal)
    return put()
  }
  const count = STEPS_IN_FLIGHT + 1
  a.write(Object.fromEntries(Array.from({ length: count }, (_, index) => [`photo${index}`, photo('p')])))
  await a.add()
  const { permits } = PERMITS_BY_SIZE.find(({ maxBytes }) => PHOTO_BYTES <= maxBytes)
  await a.reaches({ progress: { upload: { doneBytes: permits * 1000, totalBytes: count * PHOTO_BYTES } } })

  a.write({ note: 'hi', retouched: photo('b') })
  await store.put(name('theirs'), photo('c'))
  await eventually(async () => expect(await objects()).toEqual({ note: 1, retouched: 2, theirs: 1 }))
  await eventually(() => expect(a.read('theirs').toString()).toBe(photo('c')))
  expect(started).toEqual(Array(permits).fill(PHOTO_BYTES))
  // What has arrived stays in the sum, so that the share which is done never falls.
  const sent = 2 + PHOTO_BYTES
  await a.reaches({
    progress: { upload: { doneBytes: permits * 1000 + sent, totalBytes: count * PHOTO_BYTES + sent } },
  })

  link.resolve()
  await a.reaches({ state: 'up to date' })
  expect([started.length, await stored(`photo${count - 1}`)]).toEqual([count, photo('p')])
  await a.pause()
  a.write({ note: 'later' })
  await a.reaches({ progress: { upload: { doneBytes: 0, totalBytes: 5 } } })
})
