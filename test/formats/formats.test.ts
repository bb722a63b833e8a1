import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { gunzipSync } from 'node:zlib'
import { expect, onTestFinished, test } from 'vitest'
import { editJson, json, rwmesh, useFolder } from '../cli/support.ts'
import { CURRENT, DELETED, LARGE_VERSIONS } from './contents.js'

const folder = useFolder()
const fixtures = readdirSync(import.meta.dirname).filter((name) => name.endsWith('.json.gz'))

test.each(fixtures)('a mesh stored as %s opens whole', async (fixture) => {
  const dir = join(folder, fixture)
  const archive = JSON.parse(String(gunzipSync(readFileSync(join(import.meta.dirname, fixture)))))
  for (const [path, content] of Object.entries(archive)) {
    mkdirSync(dirname(join(dir, path)), { recursive: true, mode: 0o700 })
    writeFileSync(join(dir, path), Buffer.from(content, 'base64'), { mode: 0o600 })
    // The fixture's history must not run out as it ages.
    if (path.endsWith('settings.json')) editJson(join(dir, path), { historyDays: 1e6, scrubDays: 0 })
  }
  await json(['mesh', 'up', '--dir', dir])
  onTestFinished(() => json(['mesh', 'down', '--dir', dir]))
  const home = ['--home', join(dir, 'client')]
  const holds = async (bytes, ...args) => (await rwmesh(['get', ...args, ...home])).bytes.equals(bytes)

  expect(await json(['scrub', ...home])).toMatchObject({ healthy: true, objects: 3 })
  await json(['mesh', 'stop', '--dir', dir, 'peer1'])
  expect((await json(['ls', ...home])).map(({ name }) => name)).toEqual(Object.keys(CURRENT).sort())
  for (const [name, bytes] of Object.entries(CURRENT)) expect(await holds(bytes, name), name).toBe(true)
  expect(await holds(LARGE_VERSIONS[0], 'large', '--version', '1')).toBe(true)
  await json(['restore', 'gone', ...home])
  expect(await holds(DELETED, 'gone')).toBe(true)
})
