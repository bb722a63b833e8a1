import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { openSession } from '../../node/control/session.ts'
import { homeAt } from '../../node/home/layout.ts'
import { foundHomes } from '../../node/mesh/found-homes.ts'
import { expectFailure, json, readJson, rwmesh, useFolder } from '../cli/support.ts'

const folder = useFolder()

test('an announced address is remembered until it is withdrawn', async () => {
  const homes = new Map(['peer1', 'client'].map((name) => [name, homeAt(join(folder, name))]))
  await foundHomes({ k: 1, r: 1, w: 1, n: 1 }, homes)
  const home = homes.get('peer1')
  const on = (...args) => [...args, '--home', home.root]
  onTestFinished(() => rwmesh(on('stop')))
  const address = '/dns4/localhost/tcp/4001'

  expectFailure(await rwmesh(on('run', '--announce', '/ip4/0.0.0.0/tcp/1')), 2, /cannot announce/)
  await json(on('run', '--detach', '--announce', address))
  expectFailure(await rwmesh(on('run', '--detach', '--no-announce')), 2, /rwmesh stop/)
  await json(on('stop'))

  const { listen } = await json(on('run', '--detach'))
  const session = await openSession(home)
  expect(await session.parts.network.probe({})).toEqual({
    addresses: [listen, address],
    discovers: false,
    members: [{ name: 'client', connection: 'none', attempts: [] }],
  })
  await session.close()
  await json(on('stop'))

  await json(on('run', '--detach', '--no-announce'))
  expect(readJson(home.settingsFile).announce).toEqual([])
})
