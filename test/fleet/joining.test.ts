import { expect, test, vi } from 'vitest'
import { formatInvitation, parseInvitation } from '../../node/fleet/invitation.ts'
import { joinStore } from '../../node/index.ts'
import { expectContent } from '../store/support.ts'
import { codeOf, emptyFleet, fleetOf } from './support.ts'

test('a store forms by invitation, and takes no write until its slots are filled', async () => {
  const fleet = await emptyFleet()
  await fleet.begin('ann', codeOf(1, 2, 2, 3))
  const ann = fleet.store('ann')
  expect(await ann.status()).toMatchObject({ missing: 2, canRead: false, canWrite: false })
  await expect(ann.put('a', 'early')).rejects.toThrow('1 of 3 peers have joined')

  await fleet.redeem('desk', await ann.invite({ role: 'client' }))
  await fleet.redeem('wrong', await ann.invite())
  await ann.revoke('wrong')
  await fleet.redeem('shelf', await ann.invite({ role: 'storage' }))
  expect((await ann.status()).missing).toBe(1)
  await expect(fleet.store('shelf').invite()).rejects.toMatchObject({ name: 'NotAllowedError' })

  // Through another member than the founder, while the second peer is away.
  await fleet.stop('shelf', 'wrong')
  await fleet.redeem('bob', await fleet.store('desk').invite())
  await fleet.store('bob').put('a', 'first')
  await fleet.redeem('late', await ann.invite())
  const { peers, clients, missing } = await ann.status()
  expect([missing, peers.map(({ name }) => name), clients.map(({ name }) => name)]).toEqual([
    0,
    ['ann', 'shelf', 'bob'],
    ['desk', 'late'],
  ])

  await fleet.only()
  await fleet.start('shelf', 'bob', 'late')
  await expectContent(fleet.store('late'), 'a', 'first')
})

test('a newcomer proves itself to peers that slept through its joining', async () => {
  const fleet = await fleetOf(codeOf(1, 2, 3, 4))
  await fleet.desk.put('a', 'content')
  await fleet.stop('p4')
  await fleet.redeem('new', await fleet.store('p1').invite())
  await fleet.redeem('newer', await fleet.store('new').invite())
  await fleet.only('p4')
  await fleet.start('newer')
  expect((await fleet.store('p4').status()).clients.map(({ name }) => name)).toEqual(['desk', 'new', 'newer'])
})

test('an invitation works once, expires, and names its inviter', async () => {
  const fleet = await fleetOf(codeOf(1, 1, 2, 2))
  const redeem = async (invite, name, home = name) =>
    joinStore({ invite, name, privateKey: (await fleet.laptop(home)).privateKey })
  const { invite } = await fleet.desk.invite()
  const ticket = parseInvitation(invite)

  await expect(redeem(invite, 'p1', 'first')).rejects.toThrow('is taken')
  await expect(redeem(invite, 'no spaces')).rejects.toThrow('needs a name')
  await expect(redeem(formatInvitation({ ...ticket, secret: new Uint8Array(16) }), 'x')).rejects.toThrow(
    'is unknown',
  )
  const impostor = formatInvitation({ ...ticket, addresses: fleet.nodes.p1.addresses })
  await expect(redeem(impostor, 'x')).rejects.toThrow('does not answer')

  const results = await Promise.allSettled([redeem(invite, 'x'), redeem(invite, 'y')])
  expect(results.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected'])
  const [winner, loser] = results[0].status === 'fulfilled' ? ['x', 'y'] : ['y', 'x']
  await redeem(invite, winner)
  await expect(redeem(invite, loser)).rejects.toThrow('has been used')

  const brief = await fleet.desk.invite({ validHours: 1e-7 })
  await vi.waitFor(() => expect(Date.now()).toBeGreaterThan(Date.parse(brief.expires)))
  await expect(redeem(brief.invite, 'z')).rejects.toThrow('has expired')
  expect((await fleet.desk.status()).clients.map(({ name }) => name)).toEqual(['desk', winner])

  await fleet.desk.revoke(winner)
  await expect(redeem((await fleet.desk.invite()).invite, 'again', winner)).rejects.toThrow('was revoked')

  expect(parseInvitation(` “${invite.slice(0, 40)}\r\n  ${invite.slice(40)}”. `)).toEqual(ticket)
  expect(() => parseInvitation(invite.slice(0, -3))).toThrow('cut short')
  expect(() => parseInvitation('hello')).toThrow('no invitation')
})
