// Sync between members while the store takes no writes, on real processes.
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { expectFailure, useFolder, useMesh } from '../cli/support.ts'
import { eventually } from './support.ts'
import { allGet, allHaveOneConflict, allUpToDate, Colleague } from './team.ts'

describe('on the default code', () => {
  const { mesh, home, path } = useMesh('2,3,4,5')
  const colleagues = (folder, ...names) => names.map((name) => new Colleague(home(name), path(folder, name)))

  test('changes pass from member to member, and enter the store once though their author never returns', async () => {
    const team = colleagues('story', 'peer1', 'peer2', 'peer3', 'peer4')
    const [author, carrier, third, late] = team
    const first = { 'plan.txt': 'plan', 'old.txt': 'renamed', 'gone.txt': 'deleted', 'both.txt': 'both' }
    author.write(first)
    await Promise.all(team.map((each) => each.add('--prefix', 'team')))
    await allGet(team, first)
    await allUpToDate(team)

    // Alone, the author's change is on no other laptop, and status says so.
    await mesh('stop', 'peer2', 'peer3', 'peer4', 'peer5', 'client')
    author.write({ 'plan.txt': 'first draft' })
    await author.reaches({ state: 'waiting', waitingUploads: 1, sharedUploads: 0 })
    expect(await author.says('sync', 'status')).toMatch(
      /no member is in reach.*send +plan\.txt: only on this laptop\n/s,
    )

    await mesh('start', 'peer2')
    author.write({ 'both.txt': 'by the author', 'trip/photo.txt': 'photo', empty: '/' })
    author.rename('old.txt', 'new.txt')
    author.remove('gone.txt')
    const shared = {
      'plan.txt': 'first draft',
      'new.txt': 'renamed',
      'both.txt': 'by the author',
      'trip/photo.txt': 'photo',
      empty: '/',
    }
    await carrier.gets(shared)
    await author.reaches({ state: 'waiting', neighbours: ['peer2'], waitingUploads: 7, sharedUploads: 7 })
    const told = await author.says('sync', 'status')
    expect(told).toMatch(/directly with peer2\n.*plan\.txt: also with peer2, .*not yet in the store\n/s)
    expect(told).not.toMatch(/only on this laptop|up to date/)
    expect(await carrier.says('sync', 'status', carrier.path('plan.txt'))).toMatch(
      /: waiting\n.*peer1's change, .*not yet in the store\n.*an earlier version/s,
    )
    expect(await author.says('status')).toMatch(/cannot read or write.*\n.*goes on directly with peer2/)
    expect(await author.says('sync', 'status', author.directory)).toMatch(
      /7 changes in it, not yet in the store/,
    )
    const { url } = await author.ask('metrics', 'on', '--port', '0')
    expect(await (await fetch(url)).text()).toMatch(/sync_unshared_files 0\n.*sync_neighbours 1\n/s)
    await author.ask('metrics', 'off')
    expectFailure(await author.run('sync', author.directory, '--once'), 4, /2 of 5 peers/)

    carrier.write({ 'plan.txt': 'second draft' })
    await author.gets({ ...shared, 'plan.txt': 'second draft' })

    // The third member has edited a file meanwhile, and only ever meets the carrier.
    third.write({ 'both.txt': 'by the third' })
    await mesh('stop', 'peer1')
    await mesh('kill', 'peer2')
    await mesh('start', 'peer2', 'peer3')
    const { tree, copy } = await allHaveOneConflict([carrier, third])
    const loser = /^both\.conflict-(peer[13])-v\d+\.txt$/.exec(copy)[1]
    const texts = { peer1: 'by the author', peer3: 'by the third' }
    const winner = loser === 'peer1' ? 'peer3' : 'peer1'
    const expected = {
      ...shared,
      'plan.txt': 'second draft',
      'both.txt': texts[winner],
      [copy]: texts[loser],
    }
    await allGet([carrier, third], expected)
    expect(Object.keys(tree)).toContain(copy)
    await third.reaches({ state: 'waiting', conflicts: [copy] })

    await mesh('start', 'peer4', 'peer5')
    await allGet([carrier, third, late], expected)
    await allUpToDate([carrier, third, late])
    const histories = {
      'plan.txt': ['content by peer1', 'content by peer2'],
      'old.txt': ['content by peer1', 'moved by peer1'],
      'new.txt': ['content by peer1'],
      'gone.txt': ['content by peer1', 'deleted by peer1'],
      'both.txt': ['content by peer1', `content by ${winner}`],
      [copy]: [`content by ${loser}`],
      'trip/photo.txt': ['content by peer1'],
      empty: ['content by peer1'],
    }
    const expectHistories = async () => {
      for (const [name, versions] of Object.entries(histories))
        expect(await late.versionsOf(`team/${name}`), name).toEqual(versions)
    }
    await expectHistories()
    expect(await late.says('get', 'team/plan.txt')).toBe('second draft')
    expect(await third.says('sync', 'status', third.path('plan.txt'))).toMatch(
      /: synced\n.*the store has it as/s,
    )

    // If the author does come back after all, it writes nothing again.
    await mesh('start', 'peer1', 'client')
    await author.gets(expected)
    await allUpToDate(team)
    await expectHistories()
    await Promise.all(team.map((each) => each.ask('sync', 'remove', each.directory)))
  })

  test('opting out, exclusions, prefixes and a revocation hold between members too', async () => {
    const [ana, ben, loner, narrow] = colleagues('rules', 'peer1', 'peer2', 'peer3', 'client')
    await mesh('start', 'peer1', 'peer2', 'peer3', 'client')
    ana.write({ 'hr/pay.txt': 'secret' })
    await Promise.all([
      ana.add('--prefix', 'firm', '--exclude', 'hr'),
      ben.add('--prefix', 'firm'),
      loner.add('--prefix', 'firm', '--no-direct'),
      narrow.add('--prefix', 'firm/docs'),
    ])
    await allUpToDate([ana, ben, loner, narrow])
    await mesh('stop', 'peer4', 'peer5')

    loner.write({ 'loner.txt': 'loner' })
    ana.write({ 'hr/more.txt': 'secret', 'top.txt': 'top', 'docs/a.txt': 'a', 'docs2/no.txt': 'no' })
    ben.write({ 'hr/rota.txt': 'rota' })
    narrow.write({ 'n.txt': 'n' })
    const common = { 'top.txt': 'top', 'docs/a.txt': 'a', 'docs2/no.txt': 'no', 'docs/n.txt': 'n' }
    const expectTrees = async (docs, rest) => {
      await ana.gets({ ...common, ...rest, 'hr/pay.txt': 'secret', 'hr/more.txt': 'secret' })
      await ben.gets({ ...common, ...rest, 'hr/rota.txt': 'rota' })
      await narrow.gets({ 'a.txt': 'a', 'n.txt': 'n', ...docs })
    }
    await expectTrees()
    // What was going to leak has had its turn once a later change has gone round.
    ben.write({ 'docs/later.txt': 'later' })
    await expectTrees({ 'later.txt': 'later' }, { 'docs/later.txt': 'later' })
    expect(loner.tree()).toEqual({ 'loner.txt': 'loner' })
    expect((await ana.status()).neighbours).toEqual(['client', 'peer2'])
    expect(await loner.add()).toMatchObject({ isDirect: false })
    await loner.reaches({ waitingUploads: 1 })
    expect(await loner.says('sync', 'status')).toMatch(/exchange is off.*loner\.txt: only on this laptop\n/s)

    expect(await loner.add('--direct')).toMatchObject({ isDirect: true })
    const all = { ...common, 'docs/later.txt': 'later', 'loner.txt': 'loner', 'hr/rota.txt': 'rota' }
    await allGet([loner, ben], all)

    // The member is away when it is revoked, so it comes back believing that it still belongs.
    await mesh('start', 'peer4', 'peer5')
    await allUpToDate([ana, ben, loner, narrow])
    await mesh('stop', 'client')
    await ana.ask('revoke', 'client')
    await mesh('stop', 'peer3', 'peer4', 'peer5')
    ana.write({ 'docs/after.txt': 'after' })
    narrow.write({ 'thief.txt': 'thief' })
    await narrow.ask('run', '--detach')
    await eventually(async () => expect(await narrow.says('status')).toMatch(/no longer a member/))
    ana.write({ 'docs/last.txt': 'last' })
    await ben.gets({ ...all, 'docs/after.txt': 'after', 'docs/last.txt': 'last' })
    expect(Object.keys(narrow.tree()).sort()).toEqual(['a.txt', 'later.txt', 'n.txt', 'thief.txt'])
    expect(await narrow.status()).not.toHaveProperty('neighbours')
    await ana.reaches({ neighbours: ['peer2'] })
  })
})

const folder = useFolder()

test('two members sync before their store has all its peers, and it gets everything when the last one joins', async () => {
  const listen = ['--listen', '/ip4/127.0.0.1/tcp/0']
  const team = ['ana', 'ben', 'cem'].map(
    (name) => new Colleague(join(folder, name), join(folder, 'of', name)),
  )
  const [ana, ben, cem] = team
  onTestFinished(async () => void (await Promise.all(team.map((each) => each.run('stop')))))
  const enter = async (newcomer, name) => {
    await newcomer.ask('join', (await ana.ask('invite')).invite, '--name', name, ...listen)
    await newcomer.ask('run', '--detach')
    await newcomer.add()
  }
  await ana.ask('init', '--name', 'ana', '--peers', '3', ...listen)
  await ana.ask('run', '--detach')
  ana.write({ 'notes.txt': 'by ana', 'scrap.txt': 'scrap' })
  await ana.add()
  await enter(ben, 'ben')
  await ben.gets({ 'notes.txt': 'by ana', 'scrap.txt': 'scrap' })
  ben.write({ 'reply.txt': 'by ben' })
  ben.remove('scrap.txt')
  const tree = { 'notes.txt': 'by ana', 'reply.txt': 'by ben' }
  await ana.gets(tree)
  await ana.reaches({ state: 'waiting', reason: expect.stringContaining('2 of 3 peers have joined') })

  await enter(cem, 'cem')
  await allGet(team, tree)
  await allUpToDate(team)
  expect((await cem.ask('ls')).map(({ name }) => name)).toEqual(Object.keys(tree))
  expect(await cem.versionsOf('notes.txt')).toEqual(['content by ana'])
  expect(await cem.versionsOf('reply.txt')).toEqual(['content by ben'])
})
