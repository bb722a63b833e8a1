import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { beforeEach, test } from 'vitest'
import { eventually } from '../cli/support.ts'
import { Colleague } from '../sync/team.ts'
import { obstacle, openLab, PORT, tcp } from './lab.ts'

const MIB = 1024 * 1024
const TWO_OF_THREE = { k: 1, r: 2, w: 2, n: 3 }
const BOTH = { k: 1, r: 2, w: 1, n: 2 }
const FORWARDED = tcp('203.0.113.3', 80)

const why = obstacle()
if (why) console.warn(`The tests in network namespaces are skipped. Each ${why}`)
beforeEach(({ skip }) => skip(why !== undefined, why))

const connectionTo = async (from, name) =>
  (await from.call('probe')).members.find((member) => member.name === name).connection

/** Two homes and an office, each behind NAT. Only the office forwards a port. */
async function behindNat(lab) {
  await lab.router({ wan: '203.0.113.1', home1: '192.168.1.1' }, { nat: true })
  await lab.router({ wan: '203.0.113.2', home2: '192.168.1.1' }, { nat: true })
  const office = await lab.router({ wan: '203.0.113.3', office: '10.3.0.1' }, { nat: true })
  await office.sh(
    `nft 'add chain ip nat in { type nat hook prerouting priority -100; }; add rule ip nat in tcp dport 80 dnat to 10.3.0.2:${PORT}'`,
  )
  return {
    // Home networks often have the same addresses.
    a: await lab.hostOn('home1', '192.168.1.2', '192.168.1.1'),
    b: await lab.hostOn('home2', '192.168.1.2', '192.168.1.1'),
    hub: await lab.hostOn('office', '10.3.0.2', '10.3.0.1'),
  }
}

test.concurrent('on a LAN, members that know no address meet, move, are cut off and heal', async ({
  expect,
  onTestFinished,
}) => {
  const lab = await openLab(onTestFinished)
  const hostAt = (last) => lab.hostOn('lan', `10.1.0.${last}`, '10.1.0.1')
  const { a, b, c } = await lab.found(TWO_OF_THREE, {
    a: await hostAt(2),
    b: await hostAt(3),
    c: await hostAt(4),
  })
  const allMeet = (...members) =>
    eventually(async () => {
      const seen = await Promise.all(members.map((member) => member.call('reachable')))
      for (const names of seen) expect(names).toEqual(['a', 'b', 'c'])
    })
  await Promise.all([a.start(), b.start()])
  await c.start()
  await allMeet(a, b, c)
  const first = await c.call('put', 'x', MIB)

  await c.setAddress('lan', '10.1.0.44', '10.1.0.1')
  await eventually(async () =>
    expect(new Set(await a.call('connectionsTo', c.id))).toEqual(new Set(['10.1.0.44'])),
  )
  await allMeet(a, b, c)
  expect((await c.call('probe')).addresses).toContain(tcp('10.1.0.44'))
  expect(await c.call('get', 'x')).toBe(first)

  await c.cut('lan')
  const [second] = await Promise.all([
    a.call('put', 'x', MIB),
    expect(c.call('put', 'x', 10)).rejects.toMatchObject({ name: 'TooFewPeersError' }),
  ])
  await c.mend('lan')
  await allMeet(a, b, c)
  await a.call('stop')
  expect(await c.call('get', 'x')).toBe(second)

  const [away] = (await c.call('probe')).members
  expect(away).toMatchObject({ name: 'a', connection: 'none' })
  expect(away.attempts).toContainEqual({ address: tcp('10.1.0.2'), problem: 'connection refused' })
  expect(away.attempts).toContainEqual({ address: tcp('127.0.0.1'), problem: 'another node answered' })
})

test.concurrent('two members that both moved, out of reach of mDNS, find each other through a third', async ({
  expect,
  onTestFinished,
}) => {
  const lab = await openLab(onTestFinished)
  await lab.router({ net1: '10.1.0.1', net2: '10.2.0.1', net3: '10.3.0.1' })
  const hostOn = (net) => lab.hostOn(`net${net}`, `10.${net}.0.2`, `10.${net}.0.1`)
  const { a, b, hub } = await lab.found(
    BOTH,
    { a: await hostOn(1), b: await hostOn(2), hub: await hostOn(3) },
    { hub: 'client' },
  )
  const addresses = { hub: [tcp('10.3.0.2')] }
  const onlyAt = (from, to, address) =>
    eventually(async () => {
      expect(await from.call('reachable')).toEqual(['a', 'b', 'hub'])
      expect(new Set(await from.call('connectionsTo', to.id))).toEqual(new Set([address]))
    })
  await Promise.all([hub.start(), a.start({ addresses }), b.start({ addresses })])
  await onlyAt(a, b, '10.2.0.2')

  await Promise.all([
    a.setAddress('net1', '10.1.0.9', '10.1.0.1'),
    b.setAddress('net2', '10.2.0.9', '10.2.0.1'),
  ])
  await Promise.all([onlyAt(a, b, '10.2.0.9'), onlyAt(b, a, '10.1.0.9')])

  // What they learnt outlasts a restart, with the third gone.
  await Promise.all([a, b, hub].map((member) => member.call('stop')))
  await Promise.all([a.start(), b.start()])
  await eventually(async () => expect(await connectionTo(a, 'b')).toBe('direct'))
})

test.concurrent('two members behind NAT share data through a relay that refuses strangers', async ({
  expect,
  onTestFinished,
}) => {
  const lab = await openLab(onTestFinished)
  const places = await behindNat(lab)
  const { a, b, hub } = await lab.found(BOTH, places, { hub: 'storage' })
  const stranger = lab.processOn(await lab.hostOn('wan', '203.0.113.66'))
  expect(await hub.start({ announce: [FORWARDED] })).toContain(FORWARDED)
  await Promise.all([a, b].map((member) => member.start({ addresses: { hub: [FORWARDED] } })))

  await eventually(async () => expect(await a.call('reachable')).toEqual(['a', 'b', 'hub']))
  await eventually(async () => expect(await b.call('reachable')).toEqual(['a', 'b', 'hub']))
  const hash = await a.call('put', 'x', 12 * MIB)
  expect(await b.call('get', 'x')).toBe(hash)
  expect([await connectionTo(a, 'b'), await connectionTo(a, 'hub')]).toEqual(['relayed', 'direct'])

  const relay = `${FORWARDED}/p2p/${hub.id}`
  const outcomes = await stranger('dialAsStranger', [relay, `${relay}/p2p-circuit/p2p/${b.id}`])
  expect(outcomes).toEqual(['connected', 'refused'])

  await Promise.all([a.plug('cable', '10.9.0.2'), b.plug('cable', '10.9.0.3')])
  await eventually(async () => {
    // Though the two never stop talking.
    await a.call('reachable')
    expect(new Set(await a.call('connectionsTo', b.id))).toEqual(new Set(['10.9.0.3']))
  })
  await hub.call('stop')
  await eventually(async () => expect(await a.call('get', 'x')).toBe(hash))
})

test.concurrent('two members behind NAT sync a folder through a relay, with no quorum', async ({
  expect,
  onTestFinished,
}) => {
  const lab = await openLab(onTestFinished)
  const places = await behindNat(lab)
  // The store needs both of its peers, and one never starts.
  const { a, b, hub } = await lab.found(
    BOTH,
    { ...places, away: places.hub },
    { a: 'client', b: 'client', hub: 'storage' },
  )
  await hub.start({ announce: [FORWARDED] })
  const [ofA, ofB] = await Promise.all(
    Object.entries({ a, b }).map(async ([name, member]) => {
      const folder = new Colleague(join(lab.folder, name), join(lab.folder, 'synced', name))
      await member.start({ directory: join(folder.home, 'store'), addresses: { hub: [FORWARDED] } })
      await member.call('syncFolder', folder.home, folder.directory)
      return folder
    }),
  )
  await eventually(async () => expect(await a.call('folderStatus')).toMatchObject({ neighbours: ['b'] }))

  const film = randomBytes(2 * MIB).toString('hex')
  ofA.write({ film })
  ofB.write({ reply: 'seen' })
  // A failed comparison of the texts themselves would print megabytes.
  await eventually(() => expect([ofB.tree().film === film, ofA.tree().reply]).toEqual([true, 'seen']))
  await eventually(async () => {
    const { state, waiting } = await a.call('folderStatus')
    expect([state, waiting.find(({ path }) => path === 'film').with]).toEqual(['waiting', ['b']])
  })
  expect(await connectionTo(a, 'b')).toBe('relayed')
})

test.concurrent('only a node that listens beyond loopback opens a multicast socket', async ({
  expect,
  onTestFinished,
}) => {
  const lab = await openLab(onTestFinished)
  const host = await lab.hostOn('lan', '10.1.0.2', '10.1.0.1')
  const { a } = await lab.found({ k: 1, r: 1, w: 1, n: 1 }, { a: host })
  const udpSockets = async () => (await host.sh('ss --udp --all --numeric --no-header')).trim()
  const datagramsSent = async () => /^Udp: \d+ \d+ \d+ (\d+)/m.exec(await host.sh('cat /proc/net/snmp'))[1]

  for (const listen of [[tcp('127.0.0.1')], []]) {
    await a.start({ listen })
    await a.call('put', 'x', MIB)
    expect((await a.call('probe')).discovers).toBe(listen.length === 0)
    expect(await udpSockets()).toBe('')
    await a.call('stop')
  }
  expect(await datagramsSent()).toBe('0')

  await a.start()
  await eventually(async () => expect(await udpSockets()).toContain(':5353'))
  await eventually(async () => expect(await datagramsSent()).not.toBe('0'))
  await a.call('stop')
  expect(await udpSockets()).toBe('')

  // This range is for documentation, but libp2p takes it for public.
  if ((await host.sh('ip address add 3fff::2/64 dev lan nodad && echo added || true')) === '') return
  expect(await a.start({ listen: ['/ip6/::/tcp/4701'] })).toContain('/ip6/3fff::2/tcp/4701')
})
