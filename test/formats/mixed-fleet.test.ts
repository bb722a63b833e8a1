// Laptops upgrade one at a time, so the latest release and this build run side by side.
import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { cpSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, onTestFinished, test } from 'vitest'
import { RELEASE as VERSION } from '../../protocol/wire/greeting.ts'
import { BIN, eventually, useFolder } from '../cli/support.ts'
import { buildRelease, hasRelease, RELEASE } from './release.js'

const folder = useFolder()
const MIB = 1024 * 1024

test.runIf(hasRelease)(`a fleet works while it is upgraded from ${RELEASE}`, async () => {
  const bins = { old: buildRelease(join(folder, 'release')), new: BIN }
  const dir = join(folder, 'mesh')
  const run = async (bin, ...args) =>
    JSON.parse(
      (await promisify(execFile)(process.execPath, [bin, ...args, '--json'], { cwd: folder })).stdout,
    )
  const releaseOf = { peer1: 'old', peer2: 'old', peer3: 'old', client: 'old' }
  const as = (name, ...args) => run(bins[releaseOf[name]], ...args, '--home', join(dir, name))
  const upgrade = async (name) => {
    await as(name, 'stop')
    releaseOf[name] = 'new'
    await as(name, 'run', '--detach')
  }
  const carry = async (from, to, name, bytes) => {
    writeFileSync(join(folder, 'in'), bytes)
    await as(from, 'put', 'in', name)
    await as(to, 'get', name, 'out')
    expect(readFileSync(join(folder, 'out')).equals(bytes), `${name} from ${from} to ${to}`).toBe(true)
  }
  const synced = (name) => join(folder, `synced-${name}`)
  const sync = async (from, to, name) => {
    const bytes = randomBytes(MIB / 2)
    writeFileSync(join(synced(from), name), bytes)
    await eventually(() => expect(readFileSync(join(synced(to), name)).equals(bytes)).toBe(true))
  }

  onTestFinished(() => run(BIN, 'mesh', 'down', '--dir', dir))
  await run(bins.old, 'mesh', 'up', '--dir', dir, '--code', '2,2,3,3')
  for (const name of ['peer1', 'peer2']) {
    mkdirSync(synced(name))
    await as(name, 'sync', 'add', synced(name), '--prefix', 'synced')
  }
  await sync('peer1', 'peer2', 'before')

  // Under a limit, it cuts its uploads, takes no checkpoints since the others know none, and holds their requests back.
  await upgrade('peer1')
  await as('peer1', 'config', '--upload-limit', '1 MB', '--download-limit', '1 MB')
  for (const size of [10, 60_000, 1.5 * MIB, 1.5 * MIB]) {
    await carry('peer1', 'client', `new/${size}`, randomBytes(size))
    await carry('client', 'peer1', `old/${size}`, randomBytes(size))
  }
  await sync('peer1', 'peer2', 'from new')
  await sync('peer2', 'peer1', 'from old')
  for (const name of ['peer1', 'client'])
    expect(await as(name, 'scrub')).toMatchObject({ healthy: true, objects: 9 })

  // Its home is moved, and peers of the release are its witnesses. Every write needs its vote.
  await as('peer1', 'stop')
  renameSync(join(dir, 'peer1', 'store'), join(folder, 'moved'))
  cpSync(join(folder, 'moved'), join(dir, 'peer1', 'store'), { recursive: true })
  await as('peer1', 'run', '--detach')
  await eventually(() => carry('client', 'peer1', 'old/10', randomBytes(10)))
  expect(readFileSync(join(dir, 'peer1', 'node.log'), 'utf8')).toMatch(
    /may be a copy.*cleared a doubted peer/s,
  )

  const releasesSeenBy = async (name) => (await as(name, 'members')).map(({ release }) => release)
  expect(await releasesSeenBy('peer1')).toEqual([VERSION, '0.1.0', '0.1.0', '0.1.0'])

  for (const name of ['peer2', 'peer3']) await upgrade(name)
  expect(await releasesSeenBy('peer1')).toEqual([VERSION, VERSION, VERSION, '0.1.0'])
  await carry('client', 'peer3', 'old/10', randomBytes(MIB))
  expect(await as('client', 'ls')).toEqual(await as('peer3', 'ls'))
  expect(await as('peer3', 'scrub')).toMatchObject({ healthy: true })
})
