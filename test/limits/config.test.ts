import { randomBytes } from 'node:crypto'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { writeSettings } from '../../node/home/settings.ts'
import { tryLock } from '../../node/os/lock.ts'
import { editJson, eventually, expectFailure, readJson, useMesh } from '../cli/support.ts'
import { useScriptedNode } from '../daemon/support.ts'
import { http } from '../dashboard/support.ts'

const { home, mesh, run, ask, path } = useMesh('1,1,1,1')
const older = useScriptedNode()
const settingsFile = join(home('client'), 'settings.json')

test('limits are set while the node runs or is stopped, one at a time, and outlast mesh up', async () => {
  expect(await ask(['config'])).toMatchObject({ uploadLimit: null, downloadLimit: null })
  const { stdout } = await run(['config', '--upload-limit', '5mbit'])
  expect(stdout).toMatch(/upload limit +610.4 KiB\/s \(5 Mbit\/s\)\ndownload limit +none\n/)

  await mesh('stop', 'client')
  await ask(['config', '--download-limit', '2MiB/s', '--scrub-days', '3'])
  // This makes the mesh write the settings again.
  editJson(settingsFile, { addresses: {} })
  await mesh('up')
  expect(readJson(settingsFile).addresses).toHaveProperty('peer1')
  expect(await ask(['config'])).toMatchObject({ uploadLimit: 625_000, downloadLimit: 2 ** 21, scrubDays: 3 })
  expect((await ask(['status'])).transfers).toMatchObject({
    upload: { limit: 625_000 },
    download: { limit: 2 ** 21 },
  })

  expect(await ask(['config', '--upload-limit', 'none'])).toMatchObject({
    uploadLimit: null,
    downloadLimit: 2 ** 21,
  })
  expect(readJson(settingsFile)).not.toHaveProperty('uploadLimit')
})

test('status and the metrics follow a limited upload, which lifting the limit speeds up', async () => {
  const status = async () => (await run(['status'])).stdout
  await ask(['config', '--upload-limit', '50KiB', '--download-limit', 'none'])
  mkdirSync(path('work'))
  // At the limit, this would take longer than the test may.
  writeFileSync(path('work', 'film.mp4'), randomBytes(16 * 2 ** 20))
  await ask(['sync', 'add', path('work')])
  await eventually(async () => {
    const text = await status()
    expect(text).toMatch(
      /\nupload +[\d.]+ KiB\/s, limit 50.0 KiB\/s; 1 object: .* of 16.0 MiB, .*\/s, .* left\n/,
    )
    expect(text).toMatch(/\ndownload +.*\/s, no limit\n/)
    expect(text).toMatch(/\nsync .*work: syncing.*\n +sending .* of 16.0 MiB/)
  })
  const { body } = await http((await ask(['metrics', 'on', '--port', '0'])).url)
  expect(body).toContain('\nrwmesh_limit_bytes_per_second{direction="upload"} 51200\n')
  expect(body).not.toContain('rwmesh_limit_bytes_per_second{direction="download"}')
  expect(body).toMatch(/\nrwmesh_transfer_remaining_bytes{direction="upload"} [1-9]/)

  await ask(['config', '--upload-limit', 'none'])
  await eventually(async () =>
    expect(await status()).toMatch(/\nupload .*, no limit\n.*\nsync .*work: up to date\n/),
  )
})

test('doctor takes a folder that the user paused for no fault', async () => {
  await ask(['sync', 'pause', path('work')])
  const { healthy, findings } = await ask(['doctor'])
  expect(healthy).toBe(true)
  expect(findings).toContainEqual(expect.objectContaining({ check: 'sync', level: 'warning' }))
})

test('a change that is refused changes nothing', async () => {
  const before = readFileSync(settingsFile, 'utf8')
  expectFailure(await run(['config', '--upload-limit', 'fast']), 2, /'fast' is invalid. Give a rate such as/)
  expectFailure(await run(['config', '--download-limit', '0']), 2, /at least 8000 .*"none" for no limit/)
  expectFailure(await run(['config', '--upload-limit', '1M', '--history-days', '1']), 1, /rwmesh stop/)
  expect(readFileSync(settingsFile, 'utf8')).toBe(before)
})

test.each(['fast', 12])('the limit %j in the settings is named', async (downloadLimit) => {
  const saved = readFileSync(settingsFile)
  onTestFinished(() => writeFileSync(settingsFile, saved))
  editJson(settingsFile, { downloadLimit })
  expectFailure(
    await run(['config']),
    1,
    new RegExp(`settings.json is damaged: downloadLimit is "?${downloadLimit}`),
  )
})

test('a running node that is too old to take a limit says what to do', async () => {
  await writeSettings(older.home, { listen: '/ip4/127.0.0.1/tcp/0', addresses: {} })
  onTestFinished(tryLock(older.home.lockFile))
  const result = await run(['config', '--home', older.home.root, '--upload-limit', '1M'])
  expectFailure(result, 2, /running node is too old.*restart it/)
  expect(readJson(older.home.settingsFile)).not.toHaveProperty('uploadLimit')
})
