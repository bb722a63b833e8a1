import * as fs from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import '../../node/os/shim.ts'
import { blameSettings, mendHome, restoreSettings } from '../../node/daemon/mend-home.ts'
import { claimDirectory } from '../../node/disk/manifest.ts'
import { readIncidents } from '../../node/disk/set-aside.ts'
import { foundStore } from '../../node/fleet/create-store.ts'
import { ensureIdentity } from '../../node/home/identity.ts'
import { readKey } from '../../node/home/key-file.ts'
import { homeAt } from '../../node/home/layout.ts'
import { readSettings, writeSettings } from '../../node/home/settings.ts'
import { silentLog } from '../../node/os/system.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { useFolder } from '../cli/support.ts'

const folder = useFolder()
let homes = 0

async function newHome() {
  const home = homeAt(join(folder, `home-${++homes}`))
  const id = await ensureIdentity(home)
  const members = [{ name: 'José', role: 'member', id }]
  const configuration = await foundStore({ code: { k: 1, r: 1, w: 1, n: 1 }, members })
  const settings = { listen: '/ip4/127.0.0.1/tcp/4001', addresses: {}, historyDays: 365, configuration }
  fs.mkdirSync(home.storeFolder)
  await claimDirectory(home.storeFolder, id, configuration)
  await writeSettings(home, settings)
  const text = fs.readFileSync(home.settingsFile, 'utf8')
  const save = (content: string | Buffer) => fs.writeFileSync(home.settingsFile, content)
  return { home, settings, text, save, key: await readKey(home) }
}

test('an edit of the settings is read however an editor saved it', async () => {
  const { home, settings, text, save } = await newHome()
  const edited = text.replace('"historyDays": 365', '"historyDays": 90')
  const utf16 = (content: string) => Buffer.from(content, 'utf16le')
  for (const content of [
    edited.replace(/\n}\n$/, ',\n}\n'),
    edited.replace('90,', '90, // a quarter'),
    edited.replace('90,', '"3 months", "uploadLimit": "none",'),
    `\ufeff${edited.replaceAll('\n', '\r\n')}`,
    utf16(`\ufeff${edited}`),
    utf16(`\ufeff${edited}`).swap16(),
    utf16(edited),
  ]) {
    save(content)
    expect(await readSettings(home)).toEqual({ ...settings, historyDays: 90 })
  }
})

test('a mistake in an edit is named, and the last good settings can be put back', async () => {
  const { home, settings, text, save } = await newHome()
  for (const [content, cause] of [
    [text.replace('365,', '365'), 'line 6: a comma is missing'],
    [text.replace('"listen"', '“listen”'), 'line 3: "“listen”" is not JSON'],
    [text.replace('365,', '"a year",'), 'historyDays is "a year", but must be a number of days'],
    [Buffer.from(text, 'latin1'), 'it is not UTF-8'],
  ]) {
    save(content)
    const { message } = await readSettings(home).catch((error) => error)
    for (const part of [home.settingsFile, cause, '"rwmesh config --restore"'])
      expect(message).toContain(part)
  }
  save(text.replace('tcp/4001', 'tcp/x'))
  const failedStart = () => blameSettings(home, new InvalidInputError('cannot listen'))
  await expect(failedStart()).rejects.toThrow(/^cannot listen; .*settings\.json has changed.*--restore/)
  expect([await restoreSettings(home, 'unused'), await readSettings(home)]).toEqual([true, settings])
  expect(fs.readFileSync(`${home.settingsFile}.damaged`, 'utf8')).toContain('tcp/x')
  await expect(failedStart()).rejects.toThrow(/^cannot listen$/)
})

test('settings that the disk damaged come back from their copy, or without one from the manifest', async () => {
  const { home, settings, text, save, key } = await newHome()
  for (const harm of [
    () => save(''),
    () => save(text.slice(0, 100)),
    () => save(Buffer.from(text).fill(0, 64, 128)),
    () => save(text.replace('José', 'Josh')),
    () => fs.rmSync(home.settingsFile),
  ]) {
    harm()
    expect(await readSettings(home)).toEqual(settings)
    await mendHome(home, key, silentLog)
    expect(fs.readFileSync(home.settingsFile, 'utf8')).toBe(text)
  }
  expect(await readIncidents(home.storeFolder)).toMatchObject([{ finding: 'is missing', remedy: 'restored' }])

  const copy = join(home.storeFolder, 'settings-copy.json')
  fs.writeFileSync(copy, fs.readFileSync(copy, 'utf8').replace('José', 'Josh'))
  expect(await readSettings(home)).toEqual(settings)
  fs.rmSync(home.settingsFile)
  await expect(readSettings(home)).rejects.toThrow(/settings\.json is missing; run "rwmesh config --restore"/)
  expect(await restoreSettings(home, '/ip4/127.0.0.1/tcp/0')).toBe(false)
  expect((await readSettings(home)).configuration).toEqual(settings.configuration)
})

test('a key is mended if its secret half is intact, and refused if not', async () => {
  const { home, key } = await newHome()
  const flipped = (at: number) => key.map((byte, index) => (index === at ? byte ^ 1 : byte))
  for (const bytes of [flipped(0), flipped(50), key.subarray(0, 36)]) {
    fs.writeFileSync(home.identityFile, bytes)
    await mendHome(home, await readKey(home), silentLog)
    expect(fs.readFileSync(home.identityFile)).toEqual(key)
  }
  for (const bytes of [flipped(20), key.subarray(0, 35), Buffer.alloc(key.length)]) {
    fs.writeFileSync(home.identityFile, bytes)
    await expect(readKey(home)).rejects.toThrow(/identity\.key, is damaged; restore it from a backup/)
  }
})
