import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { describe, expect, test } from 'vitest'
import { systemRuntime } from '../../node/sync/runtime.ts'
import { isPosix, useTeams } from './support.ts'

const world = useTeams()

const chmod = (laptop, modes) => {
  for (const [path, mode] of Object.entries(modes)) fs.chmodSync(laptop.path(path), mode)
}
const privateOn = (laptop) =>
  fs
    .readdirSync(laptop.directory, { recursive: true })
    .filter((path) => !path.startsWith('.rwmesh') && (laptop.stat(path).mode & 0o077) === 0)
    .sort()

/** A member that cannot tell of modes, like one of an earlier release. */
const withoutModes = (laptop) =>
  laptop.restart({ runtime: { ...systemRuntime, system: { ...systemRuntime.system, hasModes: false } } })

async function secretTeam(names) {
  const team = await world.team({}, names)
  team.a.write({ 'hr/pay': 'pay', 'hr/memo': 'memo', open: 'open', key: 'key', vault: '/' })
  chmod(team.a, { hr: 0o700, 'hr/pay': 0o600, key: 0o700, vault: 0o700 })
  for (const member of [team.a, team.b]) await member.once()
  return team
}
const SECRETS = ['hr', 'hr/pay', 'key', 'vault']

describe.runIf(isPosix)('what is private', () => {
  test('arrives so, stays so through an edit, and opens only by a chmod', async () => {
    const { a, b, settle } = await secretTeam()
    expect(privateOn(b)).toEqual(SECRETS)
    expect(b.stat('key').mode & 0o777).toBe(0o700)
    b.write({ 'hr/pay': 'raise' })
    await settle()
    expect(privateOn(a)).toEqual(SECRETS)
    chmod(b, { hr: 0o755, key: 0o755, open: 0o600 })
    await settle()
    expect(privateOn(a)).toEqual(['hr/pay', 'open', 'vault'])
  })

  test('stays so when a member renames its folder, or the store does', async () => {
    const { a, b, c, store, name, settle } = await secretTeam(['peer1', 'peer2', 'peer3'])
    b.rename('hr', 'staff')
    for (const member of [b, a]) await member.once()
    expect(privateOn(a)).toEqual(['key', 'staff', 'staff/pay', 'vault'])
    for (const file of ['pay', 'memo']) await store.move(name(`staff/${file}`), name(`people/${file}`))
    await c.once()
    expect(privateOn(c)).toEqual(['key', 'people', 'people/pay', 'vault'])
    await settle()
    expect([privateOn(a), privateOn(b)]).toEqual([privateOn(c), privateOn(c)])
  })

  test('does not close the open folder that one of its files is moved to', async () => {
    const { a, b, settle } = await secretTeam()
    a.write({ public: '/' })
    a.rename('hr/memo', 'public/memo')
    await settle()
    expect([privateOn(a), privateOn(b)]).toEqual([SECRETS, SECRETS])
  })

  test('stays so in a conflict copy, though the loser had not heard of it', async () => {
    const { a, b, settle } = await world.team({ doc: 'base' })
    a.write({ doc: 'by a' })
    chmod(a, { doc: 0o600 })
    b.write({ doc: 'by b!' })
    await settle()
    for (const member of [a, b]) expect(privateOn(member)).toEqual(['doc', 'doc.conflict-peer2-v2'])
  })

  test('stays so when a writer drops the attribute, also for a member that joins later', async () => {
    const { a, b, c, store, name } = await secretTeam(['peer1', 'peer2', 'peer3'])
    for (const path of ['hr/pay', 'hr/memo'])
      await store.put(name(path), 'edit', { attributes: { sync: '1' } })
    for (const member of [b, a, c]) {
      await member.once()
      expect(privateOn(member)).toEqual(SECRETS)
    }
  })

  test('is so again when it is restored, and restoring an open version opens nothing', async () => {
    const { a, b, store, name, settle } = await secretTeam()
    a.write({ key: 'harmless', open: 'secret' })
    chmod(a, { key: 0o755, open: 0o600 })
    await settle()
    for (const path of ['key', 'open']) await store.restore(name(path))
    expect(await settle()).toMatchObject({ key: 'key', open: 'open' })
    for (const member of [a, b]) expect(privateOn(member)).toEqual([...SECRETS, 'open'].sort())
  })

  test('is not altered by a member without modes', async () => {
    const { a, b, c, settle } = await secretTeam(['peer1', 'peer2', 'peer3'])
    await withoutModes(b)
    chmod(b, { hr: 0o755, 'hr/pay': 0o755, key: 0o644, open: 0o700 })
    b.write({ 'hr/pay': 'raise', 'hr/memo': 'news', key: 'new key' })
    for (const member of [b, c]) await member.once()
    expect(privateOn(c)).toEqual(SECRETS)
    await settle()
    expect([a.stat('key').mode & 0o777, a.stat('hr/pay').mode & 0o777]).toEqual([0o700, 0o600])
  })

  test('and was synced without its mode becomes so, with no conflict and no bytes sent', async () => {
    const { a, b, objects } = await world.team()
    await withoutModes(a)
    a.write({
      'hr/memo': 'memo',
      'hr/note': 'note',
      small: randomBytes(100_000),
      large: randomBytes(4_300_000),
    })
    chmod(a, { hr: 0o700, small: 0o600, large: 0o600 })
    for (const member of [a, b]) await member.once()
    expect(privateOn(b)).toEqual([])

    await a.restart()
    const sent = []
    const count = (write) => write().then((result) => sent.push(result.bytesSent) && result)
    a.hooks = { put: count, patch: count }
    for (const member of [a, b]) await member.once()
    expect(privateOn(b)).toEqual(['hr', 'large', 'small'])
    expect(sent).toEqual([0, 0, 0])
    expect(Object.keys(await objects())).toEqual(['hr/memo', 'hr/note', 'large', 'small'])
  })

  test('is so in a draft and in a partial download from the first byte', async () => {
    const { a, b } = await world.team()
    a.write({ small: 'small', large: randomBytes(300_000) })
    chmod(a, { small: 0o600, large: 0o600 })
    await a.once()
    const modes = new Set()
    b.hooks.get = (get) => {
      for (const draft of b.drafts()) modes.add(b.stat(`.rwmesh/${draft}`).mode & 0o777)
      return get()
    }
    await b.once()
    expect([...modes]).toEqual([0o600])
  })
})
