import { randomBytes } from 'node:crypto'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { KIB, MIB, msOf } from '../support/measure.js'
import { atMost, ratioAtMost, row } from '../support/report.js'
import { until } from '../sync/measure.js'
import { openLine } from './line.js'
import { save, startRwmesh, startSyncthing } from './teams.js'

const PHOTOS = 12
const PHOTO_BYTES = 2 * MIB
const CUT_BYTES = 24 * MIB
/** On (2, 3, 4, 5), a peer sends half of the content to each of four others, and fetches half from each of two. */
const CODED = { up: 2, down: 1 }
/** A full frame of 1,514 bytes carries 1,448. */
const FRAMING = 1514 / 1448

const secondsFor = (bytes, kbit) => (8 * bytes * FRAMING) / (1000 * kbit)
const percentile = (values, share) => values.toSorted((a, b) => a - b)[Math.floor(share * values.length)]

async function onLine(conditions, start, work) {
  const owed = []
  try {
    const line = await openLine((task) => owed.push(task), conditions)
    const team = await start(line)
    await line.shape(conditions)
    return await work(team, line)
  } finally {
    for (const task of owed) await task()
  }
}

async function forBoth(conditions, work, { alone }) {
  const ours = await onLine(conditions, startRwmesh, work)
  return [ours, alone ? {} : await onLine(conditions, startSyncthing, work)]
}

/** Saves the photos, and five seconds later edits a note. */
async function savePhotosAndNote({ laptop, office }) {
  const photos = Array.from({ length: PHOTOS }, (_, index) =>
    save(laptop, `photo${index}.jpg`, randomBytes(PHOTO_BYTES)),
  )
  return { photos, note: sleep(5000).then(() => save(laptop, 'note', Buffer.from('ab')).arrivalAt(office)) }
}

async function* photos(options) {
  const [ours, theirs] = await forBoth(
    { up: 5000, onLaptop: true },
    async (team, line) => {
      const before = await line.bytes()
      const { photos, note } = await savePhotosAndNote(team)
      const seconds = await Promise.all(photos.map((photo) => photo.arrivalAt(team.office)))
      const arrivedMs = performance.now()
      const noteSeconds = await note
      // The bytes are counted until the store has the photos too, which might make the laptop send them again.
      await until(team.isStored, 500)
      const [all, first] = [Math.max(...seconds), Math.min(...seconds)]
      const stored = all + (performance.now() - arrivedMs) / 1000
      return { all, first, stored, note: noteSeconds, mib: ((await line.bytes()).up - before.up) / MIB }
    },
    options,
  )
  const plain = PHOTOS * PHOTO_BYTES
  yield row('12 photos at 5 Mbit/s', ours.all, 's', secondsFor(plain, 5000), 'plain bytes', ratioAtMost(1.25))
  yield row('the same', ours.all, 's', theirs.all, 'Syncthing', theirs.all && ratioAtMost(0.4))
  yield row('until they are in the store', ours.stored, 's')
  yield row('sent for them', ours.mib, 'MiB', plain / MIB, 'plain bytes', ratioAtMost(1.3))
  yield row('the same', ours.mib, 'MiB', theirs.mib, 'Syncthing')
  yield row('the first photo', ours.first, 's', theirs.first, 'Syncthing', atMost(15, 's'))
  yield row('a small edit meanwhile', ours.note, 's', theirs.note, 'Syncthing', atMost(5, 's'))
}

async function* edit(options) {
  const work = async (team) => ({ note: await (await savePhotosAndNote(team)).note })
  const [ours, theirs] = await forBoth({ up: 1000, onLaptop: true }, work, options)
  yield row('that edit at 1 Mbit/s', ours.note, 's', theirs.note, 'Syncthing', atMost(10, 's'))
}

async function* delay(options) {
  const work = async (team, line) => {
    const added = await line.addedDelays(() => savePhotosAndNote(team).then(() => sleep(40_000)))
    return { median: percentile(added, 0.5), high: percentile(added, 0.95) }
  }
  const [ours, theirs] = await forBoth({ up: 5000, queueBytes: 625_000 }, work, options)
  yield row(
    'delay added behind a 1 s queue',
    ours.median,
    'ms',
    theirs.median,
    'Syncthing',
    atMost(200, 'ms'),
  )
  yield row('its 95th percentile', ours.high, 'ms', theirs.high, 'Syncthing', atMost(200, 'ms'))
}

/** Kills the laptop's node once 70% of `whole` has crossed its line, and gives the MiB that cross it afterwards. */
async function afterCut({ laptop }, line, direction, whole, begin) {
  const crossed = async () => (await line.bytes())[direction]
  const start = await crossed()
  const finish = await begin()
  await until(async () => (await crossed()) - start >= 0.7 * whole, 250)
  await laptop.kill()
  const cut = await crossed()
  await laptop.start()
  await finish()
  return ((await crossed()) - cut) / MIB
}

async function* cut({ alone }) {
  const conditions = { up: 5000, down: 5000, onLaptop: true }
  const sync = (copiesUp) => async (team, line) => {
    const { laptop, office } = team
    const carry = (from, name, to) => () => {
      const saved = save(from, name, randomBytes(CUT_BYTES))
      return () => saved.arrivalAt(to)
    }
    return {
      up: await afterCut(team, line, 'up', copiesUp * CUT_BYTES * FRAMING, carry(laptop, 'up', office)),
      down: await afterCut(team, line, 'down', CUT_BYTES * FRAMING, async () => {
        // Away while it is written, so that its line carries the download and not its own symbol.
        await laptop.kill()
        const saved = save(office[0], 'down', randomBytes(CUT_BYTES))
        await saved.arrivalAt(office)
        await laptop.start()
        return () => saved.arrivalAt([laptop])
      }),
    }
  }
  const ours = await onLine(conditions, startRwmesh, sync(1))
  // Syncthing's laptop sends a whole copy to each of the four.
  const theirs = alone ? {} : await onLine(conditions, startSyncthing, sync(4))
  const commands = await onLine(
    conditions,
    (line) => startRwmesh(line, { syncs: false }),
    async (team, line) => {
      const [original, copy] = ['original', 'copy'].map((name) => join(line.folder, name))
      writeFileSync(original, randomBytes(CUT_BYTES))
      const twice =
        (...args) =>
        () => {
          const first = team.laptop.rwmesh(...args).catch(() => {})
          return () => first.then(() => team.laptop.rwmesh(...args))
        }
      const up = await afterCut(team, line, 'up', CODED.up * CUT_BYTES * FRAMING, twice('put', original, 'a'))
      const down = await afterCut(team, line, 'down', CUT_BYTES * FRAMING, twice('get', 'a', copy))
      if (!readFileSync(original).equals(readFileSync(copy))) throw new Error('the copy differs')
      return { up, down }
    },
  )
  const whole = (direction) => (CODED[direction] * CUT_BYTES * FRAMING) / MIB
  for (const [direction, noun, verb] of [
    ['up', 'upload', 'put'],
    ['down', 'download', 'get'],
  ]) {
    const limit = ratioAtMost(0.4)
    yield row(
      `sync's ${noun}, after a kill at 70%`,
      ours[direction],
      'MiB',
      (CUT_BYTES * FRAMING) / MIB,
      'the whole',
      limit,
    )
    yield row('the same', ours[direction], 'MiB', theirs[direction], 'Syncthing')
    yield row(`${verb}, run again`, commands[direction], 'MiB', whole(direction), 'the whole', limit)
  }
}

const LINES = [
  ['256 kbit/s', { kbit: 256, queueBytes: 32_000 }],
  ['256 kbit/s, 300 ms', { kbit: 256, queueBytes: 32_000, delayMs: 150 }],
  ['5 Mbit/s, 25 ms queue', { kbit: 5000, queueBytes: 16_000 }],
  ['5 Mbit/s, 300 ms', { kbit: 5000, queueBytes: 625_000, delayMs: 150 }],
  ['5 Mbit/s, 40 ms, 1% loss', { kbit: 5000, queueBytes: 625_000, delayMs: 20, loss: 1 }],
  ['1 Mbit/s, 300 ms, 1% loss', { kbit: 1000, queueBytes: 125_000, delayMs: 150, loss: 1 }],
  ['50 Mbit/s, 40 ms', { kbit: 50_000, queueBytes: 6_250_000, delayMs: 20 }],
]
const LINE_SECONDS = 40

/** Times a command of the laptop's against the bytes that it must move. */
async function timed(label, line, kbit, bytes, command) {
  let seconds
  const added = await line.addedDelays(async () => {
    seconds = (await msOf(command)) / 1000
  })
  const delay = `${Math.round(percentile(added, 0.5))} ms added`
  return row(`${label}: ${delay}`, seconds, 's', secondsFor(bytes, kbit), 'coded bytes')
}

async function* lines({ match }) {
  for (const [name, { kbit, ...rest }] of LINES.filter(([name]) => name.includes(match))) {
    const start = (line) => startRwmesh(line, { syncs: false })
    yield* await onLine({ up: kbit, down: kbit, ...rest }, start, async ({ laptop }, line) => {
      const [original, copy] = ['original', 'copy'].map((file) => join(line.folder, file))
      const bytes = Math.round((LINE_SECONDS * 125 * kbit) / CODED.up)
      writeFileSync(original, randomBytes(bytes))
      return [
        await timed(`put at ${name}`, line, kbit, CODED.up * bytes, () =>
          laptop.rwmesh('put', original, 'a'),
        ),
        await timed(`get at ${name}`, line, kbit, CODED.down * bytes, () => laptop.rwmesh('get', 'a', copy)),
      ]
    })
  }
}

/** The other kinds of work, from the laptop and towards it, at 1 Mbit/s behind a queue of a second. */
async function* work() {
  const kbit = 1000
  const start = (line) => startRwmesh(line, { syncs: false })
  yield* await onLine(
    { up: kbit, down: kbit, queueBytes: 125_000 },
    start,
    async ({ laptop, office }, line) => {
      const [tree, copy, large] = ['tree', 'copy', 'large'].map((file) => join(line.folder, file))
      const [files, fileBytes, largeBytes] = [100, 16 * KIB, 2 * MIB]
      mkdirSync(tree)
      for (let index = 0; index < files; index++)
        writeFileSync(join(tree, `${index}`), randomBytes(fileBytes))
      writeFileSync(large, randomBytes(largeBytes))
      const treeBytes = files * fileBytes
      const time = (label, bytes, device, ...args) =>
        timed(label, line, kbit, bytes, () => device.rwmesh(...args))
      return [
        await time('put -r, 100 files of 16 KiB', CODED.up * treeBytes, laptop, 'put', '-r', tree, 'tree'),
        await time('get -r of them', CODED.down * treeBytes, laptop, 'get', '-r', 'tree', copy),
        await time("the office's put of 2 MiB", largeBytes / 2, office[0], 'put', large, 'large'),
        await time("the office's scrub", (treeBytes + largeBytes) / 2, office[0], 'scrub'),
        await time("the laptop's scrub", 2 * (treeBytes + largeBytes), laptop, 'scrub'),
        await time(
          "the laptop's reshape to (3, 4, 4, 5)",
          (CODED.down + 4 / 3) * (treeBytes + largeBytes),
          laptop,
          'reshape',
          '--code',
          '3,4,4,5',
        ),
      ]
    },
  )
}

export const CASES = { photos, edit, delay, cut, lines, work }
