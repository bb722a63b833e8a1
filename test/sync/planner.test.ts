import { describe, expect, test } from 'vitest'
import { Chance } from '../simulator/chance.js'
import { ModelMember, ModelStore, settle, settleDirectly } from './model.ts'

/** For a longer search: RWMESH_SYNC_SEEDS=100000 npx vitest run test/sync/planner --testTimeout 0 */
const SEEDS = Number(process.env.RWMESH_SYNC_SEEDS ?? 400)

function team(size = 2, ignoresCase = () => false) {
  const store = new ModelStore()
  return Array.from({ length: size }, (_, index) => new ModelMember(`m${index}`, store, ignoresCase(index)))
}

const randomPath = (random, names) =>
  Array.from({ length: 1 + random.below(3) }, () => random.pick(names)).join('/')
const file = (content) => ({ kind: 'file', content })
const contentsOf = (member) => [...member.disk.values()].flatMap(({ content }) => content ?? [])

/** Users edit while members meet, hear late, go away, and lose replies. Gives the contents that must survive. */
function storm(members, random, names, needsStore = true) {
  const written = new Set()
  const destroyed = new Set()
  const away = new Set()
  for (let turn = 0; turn < 150; turn++) {
    const member = random.pick(members)
    const existing = random.pick([...member.disk.keys()])
    const path = random.oneIn(2) && existing ? existing : randomPath(random, names)
    const destroy = (contents) => contents.map((content) => destroyed.add(content))
    const write = (kind) => {
      // Few sizes and times, so that only the content tells most of them apart.
      const content = `${String(turn).padStart(3, '0')}${random.pick(['', '+'])}`
      written.add(content)
      destroy(member.write(path, { kind, content, mtimeMs: random.pick([1, 2]) }))
    }
    const isFile = member.disk.get(path)?.kind === 'file'
    const presence = random.below(100)
    if (presence < 35 && !member.canCreate(path)) continue
    if (presence < 15) write('file')
    else if (presence < 17) write('link')
    else if (presence < 20) destroy(member.write(path, { kind: 'folder' }))
    else if (presence < 22) isFile && member.write(path, { ...member.disk.get(path), executable: true })
    else if (presence < 24) isFile && member.write(path, { ...member.disk.get(path), mtimeMs: 3 })
    else if (presence < 29) destroy(member.remove(path))
    else if (presence < 35) {
      const isNested = `${path}/`.startsWith(`${existing}/`) || `${existing}/`.startsWith(`${path}/`)
      if (existing && !isNested) destroy(member.rename(existing, path))
    } else if (presence < 39) away.delete(member) || away.add(member)
    else if (presence < 41)
      member.leftOut = member.leftOut || !needsStore ? undefined : randomPath(random, names)
    else if (presence < 43) needsStore && member.store.touchAsEarlierRelease(path)
    else {
      const other = random.pick(members)
      if (other !== member && random.oneIn(2)) member.meet(other)
      member.trees.replica.isStoreReadable = !away.has(member)
      member.scan()
      if (!away.has(member)) member.poll(random.below(8))
      for (let count = random.below(10); count > 0; count--) {
        const step = random.pick(member.work())
        if (step) member.take(step, random.oneIn(10))
      }
      member.part(other)
    }
  }
  for (const member of members) {
    member.leftOut = undefined
    member.trees.replica.isStoreReadable = true
  }
  return [...written].filter((content) => !destroyed.has(content))
}

describe('seeded random edits', () => {
  test('all members converge, and only what a user destroyed is gone', () => {
    const taken = new Set()
    for (let seed = 0; seed < SEEDS; seed++) {
      const random = new Chance(seed)
      const members = team(2 + random.below(3))
      // A plain write is in the store alone, and so may be what a member had left out for a time.
      const goesWithoutStore = seed % 2 === 0
      const kept = storm(members, random, ['a', 'b', 'c'], !goesWithoutStore)
      const [first] = members
      if (goesWithoutStore) {
        settleDirectly(members)
        for (const member of members)
          expect(member.view(), `seed ${seed}, with no store`).toEqual(first.view())
      }
      settle(members)
      for (const member of members) {
        expect(member.plans(), `seed ${seed}`).toEqual([])
        expect(member.view(), `seed ${seed}`).toEqual(first.view())
        for (const step of member.steps) taken.add(step)
      }
      expect(contentsOf(first), `seed ${seed}`).toEqual(expect.arrayContaining(kept))
      const stored = [...first.store.records.values()].filter(({ object }) => object).map(({ path }) => path)
      expect(stored.sort(), `seed ${seed}`).toEqual(first.objectNames())
    }
    expect(taken.size, 'kinds of step that the seeds reach').toBe(19)
  })

  test('disks that ignore case lose nothing, never loop, and report each object that they lack', () => {
    for (let seed = 0; seed < SEEDS / 2; seed++) {
      const members = team(3, (index) => index > 0)
      const kept = storm(members, new Chance(seed), ['a', 'A', 'b'])
      settle(members)
      const [exact, ...others] = members
      expect(contentsOf(exact), `seed ${seed}`).toEqual(expect.arrayContaining(kept))
      for (const member of others) {
        expect(exact.view(), `seed ${seed}`).toMatchObject(member.view())
        const skipped = member.plans().map(({ path }) => path)
        const lacking = exact.objectNames().filter((path) => !member.disk.has(path))
        expect(skipped.sort(), `seed ${seed}`).toEqual(lacking)
      }
    }
  })

  test('changes that do not overlap in time arrive exactly, with no conflict and nothing brought back', () => {
    for (let seed = 0; seed < SEEDS / 2; seed++) {
      const random = new Chance(seed)
      const members = team(3)
      let expected = {}
      for (let turn = 0; turn < 8; turn++) {
        const member = random.pick(members)
        member.syncFully()
        expect(member.view(), `seed ${seed}, turn ${turn}`).toEqual(expected)
        for (let edit = 0; edit < 3; edit++) {
          const path = randomPath(random, ['a', 'b', 'c'])
          const from = random.pick([...member.disk.keys()])
          const presence = random.below(10)
          if (!member.canCreate(path)) continue
          if (presence < 4) member.write(path, file(`${turn}.${edit}`))
          else if (presence < 5) member.write(path, { kind: 'folder' })
          else if (presence < 8) member.remove(from)
          else if (from && from[0] !== path[0]) member.rename(from, path)
        }
        expected = member.view()
        member.syncFully()
        expect(member.view(), `seed ${seed}, turn ${turn}`).toEqual(expected)
      }
    }
  })
})

test('a file that is renamed here takes on the time and the bit that it got there', () => {
  const members = team()
  const [there, here] = members
  there.write('old', file('text'))
  settle(members)
  there.write('old', { ...there.disk.get('old'), executable: true, mtimeMs: 2 })
  there.syncFully()
  here.rename('old', 'new')
  here.scan()
  here.poll()
  for (const kind of ['record', 'noteRename']) here.take(here.work().find((step) => step.do === kind))
  settle(members)
  for (const member of members) expect(member.view()).toEqual({ new: 'file text true 2' })
})

describe('on a disk that ignores case', () => {
  test('a file that was renamed to another case moves, both ways', () => {
    const members = team(2, () => true)
    members[0].write('readme', file('text'))
    settle(members)
    for (const member of members) member.steps = []
    members[0].rename('readme', 'README')
    settle(members)
    expect([...members[1].disk.keys()]).toEqual(['README'])
    expect(members.flatMap(({ steps }) => steps).filter((step) => step.endsWith('load'))).toEqual([])
  })

  test('a folder that was renamed to another case follows', () => {
    const members = team(2, () => true)
    members[0].write('docs/a', file('text'))
    settle(members)
    members[0].rename('docs', 'Docs')
    settle(members)
    expect([...members[1].disk.keys()]).toEqual(['Docs', 'Docs/a'])
  })
})

test.each(['a:b', 'a\\..\\..\\b', 'nul.txt', 'dir./x', 'PROGRA~1/x', 'space '])(
  'Windows skips %s',
  (path) => {
    const members = team()
    members[1].trees.rules.windows = true
    members[0].write(path, file('text'))
    settle(members)
    expect(members[1].disk.size).toBe(0)
    expect(members[1].plans()).toMatchObject([
      { path, do: 'skip', reason: expect.stringMatching(/cannot have/) },
    ])
    expect(members[0].store.contents()).toEqual(['text'])
  },
)
