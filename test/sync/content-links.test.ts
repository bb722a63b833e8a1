import { expect, test, vi } from 'vitest'
import { KIB, MIB, noise, useMembers } from './content-support.ts'

const world = useMembers(4)

const holdersAmong = (members, offer) => () => members.filter((member) => member.has(offer.hash))
const until = (check) => vi.waitUntil(check, { timeout: 60_000, interval: 10 })

test('a slow uplink carries each file once', async () => {
  const members = world.members()
  const [ann, ...readers] = members
  await world.mesh.link(ann.name, { up: '8mbit', delay: 5 })
  const offers = [1, 2, 3, 4].map((seed) => ann.save(`photo${seed}`, noise(seed, MIB)))
  await Promise.all(
    readers.flatMap((reader) => offers.map((offer) => reader.fetch(offer, holdersAmong(members, offer)))),
  )
  expect(readers.reduce((sum, reader) => sum + reader.received(ann), 0)).toBeLessThan(1.5 * 4 * MIB)
})

test('a reader that cannot reach the first one gets the file from the author in the end', async () => {
  const [ann, bob, carol] = world.members()
  await world.mesh.link(ann.name, { up: '8mbit' })
  await world.mesh.partition([bob.name], [carol.name])
  const offer = ann.save('photo', noise(1, 512 * KIB))
  await Promise.all([bob, carol].map((reader) => reader.fetch(offer, holdersAmong([ann, bob, carol], offer))))
  expect([...bob.reads, ...carol.reads].some(({ bytes }) => bytes === 0)).toBe(true)
})

test('a reader on a slow downlink does not keep a fast one waiting', async () => {
  const [ann, bob, carol] = world.members()
  await world.mesh.link(ann.name, { up: '16mbit' })
  await world.mesh.link(bob.name, { down: '400kbit' })
  const offer = ann.save('film', noise(1, 4 * MIB))
  const slow = bob.fetch(offer, holdersAmong([ann, carol], offer))
  await until(() => bob.received() > 20 * KIB)
  await carol.fetch(offer, [ann])
  expect(bob.received()).toBeLessThan(MIB)
  await world.mesh.heal()
  await slow
})

test('a holder on a slow uplink is left for an author that is much faster', async () => {
  const [ann, bob, carol] = world.members()
  await world.mesh.link(bob.name, { up: '1mbit' })
  const offer = ann.save('film', noise(1, 8 * MIB))
  bob.save('film', noise(1, 8 * MIB))
  await carol.fetch(offer, [ann, bob])
  expect(carol.received(bob)).toBeGreaterThan(0)
  expect(carol.received(bob)).toBeLessThan(2 * MIB)
})

test("a small file passes a large one, and both keep to the holder's rate limit", async () => {
  const [ann, bob] = world.members()
  world.mesh.setLimits(ann.name, { uploadLimit: MIB })
  const startMs = performance.now()
  const large = bob.fetch(ann.save('large', noise(1, 4 * MIB)), [ann])
  await until(() => bob.received() > 100 * KIB)
  await bob.fetch(ann.save('small', 'a note'), [ann])
  expect(bob.received()).toBeLessThan(3 * MIB)
  await large
  // A busy machine can only make it longer.
  expect(performance.now() - startMs).toBeGreaterThan(3000)
  world.mesh.setLimits(ann.name, { uploadLimit: Infinity })
})

test('when a holder is cut off, the next goes on from there', async () => {
  const [ann, bob, carol] = world.members()
  await world.mesh.link(carol.name, { down: '16mbit' })
  const offer = ann.save('film', noise(1, 3 * MIB))
  bob.save('film', noise(1, 3 * MIB))
  const holders = [bob]
  const fetching = carol.fetch(offer, holders)
  await until(() => carol.received() > MIB)
  holders.push(ann)
  await world.mesh.partition([bob.name], [carol.name])
  await fetching
  expect(carol.received()).toBe(3 * MIB + 48 * 32)
  expect(carol.received(ann)).toBeGreaterThan(0)
})

test('a holder whose disk hangs refuses in the end, and the next takes over', async () => {
  const [ann, bob, carol] = world.members()
  const offer = ann.save('note', 'a note')
  bob.save('note', 'a note')
  const [disk, open] = [Promise.withResolvers(), bob.openContent]
  bob.openContent = (hash) => Object.assign(open(hash), { read: () => disk.promise })
  await carol.fetch(offer, [ann, bob])
  expect([bob.openCount, carol.received(ann)]).toEqual([1, 6])
  disk.resolve(new Uint8Array())
})
