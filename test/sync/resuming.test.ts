import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { dirname, join } from 'node:path'
import { afterEach, beforeAll, describe, expect, test, vi } from 'vitest'
import { TooFewPeersError } from '../../protocol/errors.ts'
import { KEEP_INTERRUPTED_MS } from '../../protocol/limits.ts'
import { EXACT_TRAFFIC_CODE, getWithCut, receivedDuring } from '../store/cut.ts'
import { eventually, isPosix, useTeams } from './support.ts'

const world = useTeams(EXACT_TRAFFIC_CODE)
const MIB = 1024 * 1024
const SIZE = 5 * MIB
/** Not on a whole MiB, so that it shows if a batch stays unwritten. */
const CUT = 3.5 * MIB

/** What a whole download costs on the network. */
let wholeBytes
beforeAll(async () => {
  const { laptop } = await waitingFor(randomBytes(SIZE))
  wholeBytes = await costOf(laptop.once)
})

afterEach(() => {
  vi.restoreAllMocks()
  syncBuiltinESMExports()
})

const costOf = (work) => receivedDuring(world.mesh.client, work)
const partialsOf = (laptop) => laptop.drafts().map((path) => laptop.path(`.rwmesh/${path}`))
const partialSizes = (laptop) => partialsOf(laptop).map((file) => fs.statSync(file).size)

/** A member that holds no symbols, so that all it fetches crosses the network. */
async function waitingFor(content, tree = {}) {
  const { a: laptop, name, objects } = await world.team(tree, ['client'])
  const store = world.mesh.store('peer1')
  const put = (bytes, path = 'big') => store.put(name(path), bytes)
  await put(content)
  return { laptop, put, objects, remove: () => store.remove(name('big')) }
}

/** A pass in which the peers go away after `bytes`. */
async function loseLinkAfter(laptop, bytes) {
  laptop.hooks.get = (get, name, options) =>
    getWithCut(get, name, options, bytes, new TooFewPeersError('gone', []))
  await expect(laptop.once()).rejects.toThrow(TooFewPeersError)
  delete laptop.hooks.get
}

/** Leaves the folder added, with a download that hangs after `CUT`, all of which is in its partial file. */
async function stall(laptop) {
  laptop.next('get', (get, name, options) => getWithCut(get, name, options, CUT))
  await laptop.add()
  await eventually(() => expect(partialSizes(laptop)).toEqual([CUT]))
}

async function expectArrival(laptop, content, maxShare, finish = laptop.once) {
  expect(await costOf(finish)).toBeLessThan(maxShare * wholeBytes)
  expect(laptop.read('big').equals(content)).toBe(true)
  await eventually(() => expect(laptop.drafts()).toEqual([]))
}

function pretendFreeBytes(bytes) {
  vi.spyOn(fs.promises, 'statfs').mockImplementation(async () => ({ blocks: 1e9, bsize: 1, bavail: bytes() }))
  syncBuiltinESMExports()
}

describe('a download that is cut at 70% fetches only the rest', () => {
  const content = randomBytes(SIZE)

  test('after an outage, and a second, earlier cut loses nothing', async () => {
    const { laptop } = await waitingFor(content)
    await loseLinkAfter(laptop, CUT)
    await loseLinkAfter(laptop, MIB)
    expect([laptop.tree(), partialSizes(laptop)]).toEqual([{}, [CUT]])
    await expectArrival(laptop, content, 0.4)
  })

  test('after a restart', async () => {
    const { laptop } = await waitingFor(content)
    await stall(laptop)
    await expectArrival(laptop, content, 0.4, () => laptop.restart().then(() => laptop.once()))
  })

  test('after a kill', async () => {
    const { laptop } = await waitingFor(content)
    await stall(laptop)
    const [file] = partialsOf(laptop)
    await laptop.sync.stop()
    // A kill leaves it the name that it had while it was being filled.
    fs.renameSync(partialsOf(laptop)[0], file)
    await expectArrival(laptop, content, 0.4, () => laptop.start().then(() => laptop.once()))
  })

  test('after a pause, and status tells how far it is', async () => {
    const { laptop, put } = await waitingFor(content)
    await stall(laptop)
    const { download } = (await laptop.status()).progress
    expect(download).toMatchObject({ doneBytes: CUT, totalBytes: SIZE })
    await laptop.pause()
    await put('12345', 'note')
    await laptop.reaches({
      progress: { download: { doneBytes: CUT, totalBytes: SIZE + 5, bytesPerSecond: 0 } },
    })
    await expectArrival(laptop, content, 0.4, () => laptop.unpause().then(() => laptop.once()))
    expect(await laptop.status()).not.toHaveProperty('progress')
  })

  test('and takes from the old file what the partial one lacks', async () => {
    const { laptop, put } = await waitingFor(content)
    await laptop.once()
    const edited = Buffer.concat([randomBytes(CUT), content.subarray(CUT)])
    await put(edited)
    await loseLinkAfter(laptop, CUT)
    expect(laptop.read('big').equals(content)).toBe(true)
    await expectArrival(laptop, edited, 0.1)
  })

  test('though the file is edited here meanwhile, which is kept too', async () => {
    const { laptop } = await waitingFor(content, { big: 'old' })
    await loseLinkAfter(laptop, CUT)
    laptop.write({ big: 'edited once' })
    laptop.next('get', (get) => [laptop.write({ big: 'edited twice' }), get()][1])
    await expectArrival(laptop, content, 0.4)
    expect(laptop.read('big.conflict-client-v2').toString()).toBe('edited twice')
  })
})

test('an interrupted download counts at the size that its object has now', async () => {
  const { laptop, put } = await waitingFor(randomBytes(SIZE))
  await stall(laptop)
  await laptop.pause()
  await put(randomBytes(2 * SIZE))
  await laptop.reaches({ progress: { download: { totalBytes: 2 * SIZE } } })
})

describe('a partial file never gives a mix', () => {
  test.each([
    ['other content', () => randomBytes(SIZE), 1.1],
    ['a shorter start of itself', (old) => old.subarray(0, MIB + 7), 0.1],
    ['a few bytes', () => Buffer.from('short'), 0.1],
  ])('if the object has become %s', async (_, change, maxShare) => {
    const old = randomBytes(SIZE)
    const { laptop, put } = await waitingFor(old)
    await loseLinkAfter(laptop, CUT)
    const content = change(old)
    await put(content)
    await expectArrival(laptop, content, maxShare)
  })

  test('if it is corrupt', async () => {
    const content = randomBytes(SIZE)
    const { laptop } = await waitingFor(content)
    await loseLinkAfter(laptop, CUT)
    const [file] = partialsOf(laptop)
    fs.writeFileSync(file, fs.readFileSync(file).fill(0, MIB, MIB + 5000))
    await expectArrival(laptop, content, 0.4)
  })

  test.each([
    ['in place', () => {}],
    ['as a new file', (file) => fs.rmSync(file, { force: true })],
  ])('if a backup of it is put back %s while it is being filled', async (_, makeWay) => {
    const content = randomBytes(SIZE)
    const { laptop, objects } = await waitingFor(content)
    await loseLinkAfter(laptop, MIB)
    const [file] = partialsOf(laptop)
    const backup = fs.readFileSync(file)
    laptop.next('get', async (get) => {
      const download = await get()
      async function* chunks() {
        yield content.subarray(0, CUT)
        await eventually(() => expect(partialSizes(laptop)).toEqual([CUT]))
        makeWay(file)
        fs.writeFileSync(file, backup)
        yield content.subarray(CUT)
      }
      return { ...download, [Symbol.asyncIterator]: chunks }
    })
    await laptop.once()
    await laptop.once({ verify: true })
    expect([await objects(), laptop.read('big').equals(content)]).toEqual([{ big: 1 }, true])
    expect(laptop.drafts()).toEqual([])
  })

  test.runIf(isPosix).each(['symlinkSync', 'linkSync'])('nor is it written through a %s', async (link) => {
    const content = randomBytes(MIB)
    const { laptop } = await waitingFor(content, { precious: 'mine' })
    await loseLinkAfter(laptop, MIB / 2)
    const [file] = partialsOf(laptop)
    fs.rmSync(file)
    fs[link](laptop.path('precious'), file)
    await expectArrival(laptop, content, 1)
    expect(laptop.read('precious').equals(Buffer.from('mine'))).toBe(true)
  })
})

describe('a partial file is freed', () => {
  test.each([
    ['its object is deleted', ({ remove }) => remove()],
    ['its path is left out', ({ laptop }) => laptop.write({ '.rwmeshignore': 'big' })],
  ])('when %s', async (_, change) => {
    const cast = await waitingFor(randomBytes(MIB))
    await loseLinkAfter(cast.laptop, MIB / 2)
    expect(partialSizes(cast.laptop)).toEqual([MIB / 2])
    await change(cast)
    expect(await cast.laptop.once()).toMatchObject({ state: 'up to date', downloaded: 0 })
    expect(cast.laptop.drafts()).toEqual([])
  })

  test('by sync remove, also one that a backup has brought back', async () => {
    const { laptop } = await waitingFor(randomBytes(SIZE))
    await stall(laptop)
    fs.writeFileSync(join(dirname(partialsOf(laptop)[0]), `${'0'.repeat(32)}.part`), 'from a backup')
    await laptop.sync.api.remove(laptop.directory, {})
    expect(laptop.drafts()).toEqual([])
  })

  test.each([
    ['is a week old', (file) => fs.utimesSync(file, 0, (Date.now() - KEEP_INTERRUPTED_MS) / 1000 - 60)],
    ['is on a full disk', () => pretendFreeBytes(() => 0)],
  ])('even in a pause, if it %s', async (_, change) => {
    const { laptop } = await waitingFor(randomBytes(SIZE))
    await stall(laptop)
    await laptop.pause()
    await laptop.restart().then(() => laptop.once())
    expect(partialSizes(laptop)).toEqual([CUT])
    change(partialsOf(laptop)[0])
    await laptop.restart().then(() => laptop.once())
    expect(laptop.drafts()).toEqual([])
  })

  test('if the rest does not fit, but not because the whole would not', async () => {
    const content = randomBytes(SIZE)
    const [tight, enough] = [await waitingFor(content), await waitingFor(content)]
    for (const { laptop } of [tight, enough]) await loseLinkAfter(laptop, CUT)
    let freeBytes = SIZE - CUT - 1
    pretendFreeBytes(() => freeBytes)
    expect((await tight.laptop.once()).skipped).toEqual([{ path: 'big', reason: 'no space left on device' }])
    expect(tight.laptop.drafts()).toEqual([])
    freeBytes++
    await expectArrival(enough.laptop, content, 0.4)
  })
})
