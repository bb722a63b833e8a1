// The latest release knows neither direct exchange nor the attributes of deletions, and must go on syncing beside them.
import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { statSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { eventually, json, useFolder } from '../cli/support.ts'
import { allGet, allHaveOneConflict, allUpToDate, Colleague } from '../sync/team.ts'
import { buildRelease, hasRelease, RELEASE } from './release.js'

const folder = useFolder()
const dir = join(folder, 'mesh')

describe.runIf(hasRelease)(`in a fleet of ${RELEASE}`, () => {
  const first = { 'large.txt': randomBytes(2 ** 19).toString('hex'), 'a/b.txt': 'b', empty: '/' }
  let bin
  let team
  const older = async (...args) =>
    JSON.parse((await promisify(execFile)(process.execPath, [bin, ...args, '--json'])).stdout)
  const asOlder = ({ home }, ...args) => older(...args, '--home', home)
  const olderIsUpToDate = (member) =>
    eventually(async () =>
      expect(await asOlder(member, 'sync', 'status')).toMatchObject([{ state: 'up to date' }]),
    )
  const upgrade = async (member) => {
    await member.ask('stop')
    await member.ask('run', '--detach')
  }

  beforeAll(async () => {
    bin = buildRelease(join(folder, 'release'))
    await older('mesh', 'up', '--dir', dir, '--code', '1,2,2,3')
    team = ['client', 'peer1', 'peer2'].map((name) => new Colleague(join(dir, name), join(folder, name)))
    team[0].write({ ...first, 'deleted.txt': 'deleted' })
    await Promise.all(team.map((each) => asOlder(each, 'sync', 'add', each.directory, '--prefix', 'team')))
    await allGet(team, { ...first, 'deleted.txt': 'deleted' })
    team[1].remove('deleted.txt')
    await allGet(team, first)
    await Promise.all(team.map(olderIsUpToDate))
  })
  afterAll(() => json(['mesh', 'down', '--dir', dir]))

  /** The first start of this build must neither move content nor write a version. */
  async function expectQuietUpgrade(member) {
    const listed = await asOlder(team[2], 'ls', 'team')
    const { ino } = statSync(member.path('large.txt'))
    await upgrade(member)
    await member.reaches({ state: 'up to date', conflictCount: 0, isDirect: true })
    const { traffic } = await member.ask('status')
    expect(traffic.bytesSent + traffic.bytesReceived).toBeLessThan(first['large.txt'].length / 4)
    expect(await asOlder(team[2], 'ls', 'team')).toEqual(listed)
    expect(statSync(member.path('large.txt')).ino).toBe(ino)
    expect(member.tree()).toEqual(first)
  }

  test('a synced folder is upgraded with no transfer and no conflict', () => expectQuietUpgrade(team[0]))

  test('its peers keep the attributes of deletions and renames, and its coordinators cope with them', async () => {
    const [client, peer] = team
    await upgrade(client)
    const by = (author) => ({ author })
    await client.call(async ({ store }) => {
      await store.remove('x/unused', { ifLatest: 0, attributes: by('ann') })
      await store.remove('x/unused', { ifLatest: 1, attributes: by('bob') })
      await store.put('x/old', 'kept', { ifLatest: 0, attributes: by('ann') })
      const attributes = { attributes: by('bob'), leavingAttributes: by('carol') }
      await store.move('x/old', 'x/new', { ifLatest: 1, ifTargetLatest: 0, ...attributes })
      await store.remove('x/old', { ifLatest: 2, attributes: by('dan') })
      await expect(store.put('x/unused', '', { ifLatest: 1 })).rejects.toMatchObject({
        name: 'VersionConflictError',
      })
    })
    expect(await asOlder(peer, 'history', 'x/unused')).toMatchObject([{ version: 2 }, { version: 1 }])
    expect(await asOlder(peer, 'ls', 'x')).toMatchObject([{ name: 'x/new' }])
    expect(await asOlder(peer, 'scrub', '--repair')).toMatchObject({ healthy: true })
    await asOlder(peer, 'refresh')
    expect(await client.versionsOf('x/unused')).toEqual(['deleted by ann', 'deleted by bob'])
    expect(await client.versionsOf('x/old')).toEqual(['content by ann', 'moved by carol', 'deleted by dan'])
    expect(await client.versionsOf('x/new')).toEqual(['content by bob'])
    expect(await client.says('get', 'x/new')).toBe('kept')
  })

  test('so is a second folder, beside a member that would exchange with it', () =>
    expectQuietUpgrade(team[1]))

  test('its members sync with newer ones through the store, also what those exchanged without it', async () => {
    const [client, newer, old] = team
    let tree = first
    for (const [from, name] of [
      [old, 'old'],
      [newer, 'new'],
    ]) {
      const made = { [`${name}/edited`]: '1', [`${name}/moved`]: name, [`${name}/deleted`]: 'x' }
      from.write(made)
      await allGet(team, { ...tree, ...made })
      from.write({ [`${name}/edited`]: '2', 'a/b.txt': name })
      from.rename(`${name}/moved`, `${name}/arrived`)
      from.remove(`${name}/deleted`)
      tree = { ...tree, [`${name}/edited`]: '2', [`${name}/arrived`]: name, 'a/b.txt': name }
      await allGet(team, tree)
    }
    await allUpToDate([client, newer])
    await olderIsUpToDate(old)

    await older('mesh', 'stop', '--dir', dir, 'peer2', 'peer3')
    old.write({ 'a/b.txt': 'by the older' })
    newer.write({ 'a/b.txt': 'by the newer', fleeting: 'never stored' })
    newer.rename('old/arrived', 'old/again')
    client.remove('old/edited')
    const { 'old/arrived': moved, 'old/edited': _, ...kept } = tree
    tree = { ...kept, 'old/again': moved, 'a/b.txt': 'by the newer' }
    await allGet([client, newer], { ...tree, fleeting: 'never stored' })
    client.remove('fleeting')
    await newer.gets(tree)

    await asOlder(old, 'run', '--detach')
    const { copy } = await allHaveOneConflict(team)
    await allUpToDate([client, newer])
    await olderIsUpToDate(old)
    const texts = { 'a/b.txt': old.tree()['a/b.txt'], [copy]: old.tree()[copy] }
    expect(Object.values(texts).sort()).toEqual(['by the newer', 'by the older'])
    await allGet(team, { ...tree, ...texts })
  })
})
