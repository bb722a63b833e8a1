import { randomBytes } from 'node:crypto'
import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { homeAt } from '../../node/home/layout.ts'
import { shareAddresses } from '../../node/mesh/addresses.ts'
import { foundHomes } from '../../node/mesh/found-homes.ts'
import { eventually, expectFailure, json, rwmesh, useFolder } from '../cli/support.ts'
import { fill, MIB, mountDisks, obstacle } from './disks.ts'

const folder = useFolder()

/** A peer and a client, each with its home on a small disk. */
async function pair() {
  const names = ['peer1', 'client']
  const root = await mountDisks(names)
  const homes = new Map(names.map((name) => [name, homeAt(join(root, name, 'home'))]))
  await foundHomes({ k: 1, r: 1, w: 1, n: 1 }, homes)
  await shareAddresses(homes)
  const [peer, client] = names.map((name) => {
    const home = homes.get(name)
    const env = { RWMESH_HOME: home.root }
    return {
      home,
      run: (args: string[], input?: Uint8Array) => rwmesh(args, { env, input }),
      ask: (args: string[], input?: Uint8Array) => json(args, { env, input }),
      fill: (what?) => fill(join(root, name), what),
    }
  })
  onTestFinished(() => Promise.all([peer, client].map(({ run }) => run(['stop']))))
  return { peer, client }
}

describe.skipIf(obstacle)(obstacle ?? 'with another program taking all that is freed', () => {
  test.each(['bytes', 'inodes'])('with no %s left, a killed node starts, reads and deletes', async (what) => {
    const { peer, client } = await pair()
    const content = randomBytes(300_000)
    const { pid } = await peer.ask(['run', '--detach'])
    await client.ask(['put', '-', 'a'], content)
    process.kill(pid, 'SIGKILL')

    const free = peer.fill(what)
    await peer.ask(['config', '--history-days', '7'])
    peer.fill(what)
    await peer.ask(['run', '--detach'])
    peer.fill(what)
    expect(await peer.ask(['config', '--upload-limit', '1gbit'])).toMatchObject({ historyDays: 7 })
    expect((await peer.run(['doctor'])).stdout).toMatch(/problem +disk +it is full/)

    client.fill(what)
    await client.ask(['run', '--detach'])
    expect((await client.run(['status'])).stdout).toMatch(/peer1 .*its disk is full/)
    expect((await client.run(['get', 'a'])).bytes.equals(content)).toBe(true)
    // More than the stream's copy in memory, and the disk has no room for the rest.
    expectFailure(await client.run(['put', '-', 'b'], randomBytes(8 * MIB)), 4, /peer1: its disk is full/)
    await client.ask(['rm', 'a'])
    free()
    await eventually(() => client.ask(['put', '-', 'b'], content))
  })

  test('a synced folder says that the disk is full, and goes on by itself', async () => {
    const { peer } = await pair()
    const [kept, removed] = ['kept', 'removed'].map((name) => join(folder, name))
    // Sync resolves the links in the home's path, which leads out of the disks' namespace.
    mkdirSync(peer.home.root.replace(/^\/proc\/\d+\/root/, ''))
    await peer.ask(['run', '--detach'])
    for (const directory of [kept, removed]) {
      mkdirSync(directory)
      await peer.ask(['sync', 'add', directory, '--prefix', basename(directory)])
    }
    const free = peer.fill()
    for (let index = 0; index < 100; index++) writeFileSync(join(kept, `${index}`), 'text')
    await eventually(async () => expect((await peer.run(['sync', 'status'])).stdout).toMatch(/disk is full/))
    await peer.ask(['sync', 'remove', removed])
    free()
    await eventually(async () => expect(await peer.ask(['ls', 'kept'])).toHaveLength(100))
  })

  test('a home with no ballast gives up its log to start, and with no log either, doctor says why', async () => {
    const { peer } = await pair()
    await peer.ask(['put', '-', 'a'], randomBytes(10))
    const stopAndFill = async () => {
      await peer.ask(['stop'])
      rmSync(join(peer.home.storeFolder, 'ballast'), { recursive: true, force: true })
      peer.fill()
    }
    await stopAndFill()
    expect(await peer.ask(['ls'])).toHaveLength(1)

    rmSync(peer.home.logFile, { force: true })
    await stopAndFill()
    const { stdout } = await peer.run(['doctor'])
    expect(stdout).toMatch(/problem +disk +it is full/)
    expect(stdout).toMatch(/no reserve left; free a megabyte/)
  })
})
