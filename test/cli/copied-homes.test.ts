import { cpSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { eventually, expectFailure, useMesh } from './support.ts'

const { run, ask, put, mesh, home, path } = useMesh('1,2,2,3')
const on = (member, ...args) => [...args, '--home', home(member)]
const copy = (from, to) => cpSync(from, to, { recursive: true, preserveTimestamps: true })
const peersOf = async (args) => (await ask(['status', ...args])).peers

test('a restored home cannot write beside a peer that was away, and is rebuilt when the third returns', async () => {
  await mesh('stop', 'peer2', 'peer3')
  copy(home('peer3'), path('backup'))
  await mesh('start', 'peer3')
  await put('plan', 'A')
  await mesh('stop', 'peer1', 'peer3', 'client')
  rmSync(home('peer3'), { recursive: true })
  copy(path('backup'), home('peer3'))
  await mesh('start', 'peer2', 'peer3')

  const refused = await run(on('peer3', 'put', '-', 'plan', '--if-version', '0'), { input: 'B' })
  expectFailure(refused, 4, /away: peer1; peer3: its home may be a copy/)
  expect((await run(on('peer3', 'doctor'))).stdout).toMatch(
    /peer3.*doubted.*together with 2 of the other peers/s,
  )

  await mesh('start', 'peer1')
  expect(await ask(on('peer2', 'scrub', '--repair'))).toMatchObject({ healthy: true })
  await mesh('stop', 'peer1')
  expect((await run(on('peer3', 'get', 'plan', '--strict'))).stdout).toBe('A')
})

test('a fleet whose homes were all moved serves again with no force', async () => {
  const peers = ['peer1', 'peer2', 'peer3']
  await mesh('stop', 'peer2', 'peer3')
  for (const peer of peers) {
    renameSync(home(peer), path(`old-${peer}`))
    copy(path(`old-${peer}`), home(peer))
  }
  await mesh('start', 'peer1', 'peer2')
  expect(await peersOf(on('peer1'))).toMatchObject([
    { doubted: true },
    { doubted: true },
    { reachable: false },
  ])
  await mesh('start', 'peer3')
  await eventually(async () =>
    expect((await peersOf(on('peer1'))).filter((peer) => peer.rebuilding)).toEqual([]),
  )
  expect(await ask(on('peer1', 'put', '-', 'plan'), { input: 'C' })).toMatchObject({ version: 2 })
})

test('an identity that runs twice is named on both machines, and the original keeps its vote', async () => {
  const twin = ['--home', path('twin')]
  await mesh('stop', 'peer3')
  copy(home('peer3'), path('twin'))
  rmSync(join(path('twin'), 'run'), { recursive: true, force: true })
  await mesh('start', 'peer3')
  onTestFinished(() => run(['stop', ...twin]))
  await ask(['run', '--detach', '--listen', '/ip4/127.0.0.1/tcp/0', ...twin])

  for (const where of [on('peer3'), twin]) {
    await eventually(async () =>
      expect((await run(['status', ...where])).stdout).toMatch(/^Another machine is running as peer3 too/),
    )
    const { code, stdout } = await run(['doctor', ...where])
    expect([code, stdout]).toEqual([1, expect.stringMatching(/two machines at once.*"rwmesh stop" on one/s)])
  }
  expect((await peersOf(twin))[2]).toMatchObject({ rebuilding: true })

  // With peer1 away, a write needs the one that votes.
  await mesh('stop', 'peer1')
  await eventually(() => ask(on('peer2', 'put', '-', 'plan'), { input: 'D' }))
  expect((await run(on('peer3', 'get', 'plan'))).stdout).toBe('D')
})
