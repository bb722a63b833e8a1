import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest'
import { ensureIdentity, parseIdentity, setPassphrase } from '../../node/home/identity.ts'
import { readKey } from '../../node/home/key-file.ts'
import { homeAt } from '../../node/home/layout.ts'
import { readPassphraseFile } from '../../node/home/passphrase.ts'
import { foundHomes } from '../../node/mesh/found-homes.ts'
import {
  BIN,
  eventually,
  expectFailure,
  isPosix,
  json,
  launch,
  readJson,
  rwmesh,
  useFolder,
} from '../cli/support.ts'

const SECRET = ' caf\u00e9 $ecret '
const folder = useFolder()
const home = homeAt(join(folder, 'peer1'))
const onHome = (env = {}, input?) => ({ env: { RWMESH_HOME: home.root, ...env }, input })
const knowing = (passphrase, input?) => onHome({ RWMESH_PASSPHRASE: passphrase }, input)

beforeAll(() =>
  foundHomes(
    { k: 1, r: 1, w: 1, n: 1 },
    new Map([
      ['peer1', home],
      ['client', homeAt(join(folder, 'client'))],
    ]),
  ),
)

function fileWith(content) {
  const path = join(folder, 'passphrase')
  writeFileSync(path, content)
  return path
}

test('a locked home serves only whoever has the passphrase, until the lock is removed', async () => {
  onTestFinished(() => rwmesh(['stop'], onHome()))
  const plain = readFileSync(home.identityFile)
  const out = join(folder, 'out')
  expectFailure(await rwmesh(['lock'], onHome()), 2, /RWMESH_NEW_PASSPHRASE/)
  expect(await json(['lock'], knowing(SECRET))).toMatchObject({ locked: true, wasLocked: false })
  expect(Buffer.from(readJson(home.identityFile).sealed, 'base64').includes(plain.subarray(4, 36))).toBe(
    false,
  )
  if (isPosix) expect(statSync(home.identityFile).mode & 0o777).toBe(0o600)

  for (const args of [['ls'], ['run'], ['recover', out, home.root], ['lock', '--remove']]) {
    expectFailure(await rwmesh(args, onHome()), 2, /peer1 is locked.*RWMESH_PASSPHRASE/)
  }
  expectFailure(await rwmesh(['run', '--detach'], knowing(SECRET.trim())), 2, /does not open with that/)

  const { pid } = await json(['run', '--detach'], knowing(SECRET.normalize('NFD')))
  if (existsSync('/proc/self')) {
    for (const file of ['cmdline', 'environ'])
      expect(readFileSync(`/proc/${pid}/${file}`, 'utf8')).not.toContain('$ecret')
  }
  await json(['lock'], onHome({ RWMESH_PASSPHRASE: SECRET, RWMESH_NEW_PASSPHRASE: 'second' }))
  await json(['put', '-', 'note'], onHome({}, 'a running node needs no passphrase'))
  await json(['stop'], onHome())
  await expect(readKey(home, () => [SECRET])).rejects.toThrow(/does not open/)

  const fromFile = onHome({ RWMESH_PASSPHRASE_FILE: fileWith('second\n') })
  await json(['recover', out, home.root], fromFile)
  expect(readFileSync(join(out, 'note'), 'utf8')).toBe('a running node needs no passphrase')
  const { child, done, printed } = launch(['run'], fromFile)
  await eventually(() => expect(printed()).toContain('is running'))
  child.kill()
  await done

  expect(await json(['lock', '--remove'], fromFile)).toMatchObject({ locked: false, wasLocked: true })
  expect(readFileSync(home.identityFile)).toEqual(plain)
})

const hasScript = spawnSync('script', ['--version']).status === 0

/** Runs a shell line on a terminal, where `rwmesh` works, and answers each prompt in turn. */
async function onTerminal(line, dialogue) {
  const env = { ...process.env, SHELL: '/bin/sh', RWMESH_HOME: home.root, NODE: process.execPath, BIN }
  const script = `stty cols 200; rwmesh() { "$NODE" "$BIN" "$@"; }; ${line}`
  const child = spawn('script', ['--quiet', '--return', '--command', script, '/dev/null'], { env })
  onTestFinished(() => void child.kill())
  const closed = once(child, 'close')
  let screen = ''
  child.stdout.on('data', (chunk) => {
    screen += chunk
  })
  for (const [prompt, keys] of dialogue) {
    await eventually(() => expect(screen).toContain(prompt))
    child.stdin.write(keys)
  }
  const [code] = await closed
  return { code, screen }
}

test.runIf(hasScript)('a terminal is asked, even while standard input carries content', async () => {
  const setting = (again) =>
    onTerminal('rwmesh lock', [
      ['New passphrase', 'opensesame\r'],
      ['again', again],
    ])
  expect(await setting('opensesam\r')).toMatchObject({ code: 2, screen: expect.stringContaining('differ') })
  expect(await setting('opensesame\r')).toMatchObject({
    code: 0,
    screen: expect.not.stringContaining('sesame'),
  })
  const put = await onTerminal('printf hello | rwmesh put - piped', [
    ['Passphrase for', 'no\r'],
    ['not it', 'opensesame\r'],
  ])
  expect(put).toMatchObject({ code: 0, screen: expect.stringContaining('piped: version 1, 5 B') })
  expect(await onTerminal('rwmesh ls', [['Passphrase for', '\x03']])).toMatchObject({ code: 130 })
})

test('a locked file keeps its identity, and is refused if altered', async () => {
  const other = homeAt(join(folder, 'other'))
  const id = await ensureIdentity(other)
  const readIdentity = async (home) => parseIdentity(home, await readKey(home))
  const identity = await readIdentity(other)
  await setPassphrase(other, await readKey(other), SECRET)
  expect(await ensureIdentity(other)).toBe(id)
  vi.stubEnv('RWMESH_PASSPHRASE', SECRET)
  onTestFinished(() => void vi.unstubAllEnvs())
  expect((await readIdentity(other)).equals(identity)).toBe(true)

  const locked = readJson(other.identityFile)
  for (const [changes, message] of [
    [{ id: 'another' }, /does not open/],
    [{ format: 2 }, /format 2.*upgrade/],
    [{ nonce: '' }, /is damaged/],
    [{ scrypt: { ...locked.scrypt, N: 2 ** 40 } }, /is damaged/],
    [{ scrypt: null }, /is damaged/],
  ]) {
    writeFileSync(other.identityFile, JSON.stringify({ ...locked, ...changes }))
    await expect(readIdentity(other)).rejects.toThrow(message)
  }
})

test('a passphrase file may come from any editor, but holds one line', async () => {
  const utf16 = ['\ufeff', ''].map((mark) => Buffer.from(`${mark}${SECRET}\r\n`, 'utf16le'))
  for (const content of [
    SECRET,
    `\ufeff${SECRET}\r\n`,
    `${SECRET}\n  \n`,
    ...utf16,
    ...utf16.map((bytes) => Buffer.from(bytes).swap16()),
  ]) {
    expect(await readPassphraseFile(fileWith(content))).toBe(SECRET)
  }
  for (const [content, message] of [
    ['\n', /empty/],
    ['a\nb', /one line/],
    ['x'.repeat(5000), /longer/],
    [Buffer.of(0xe9), /UTF-8/],
  ]) {
    await expect(readPassphraseFile(fileWith(content))).rejects.toThrow(message)
  }
  await expect(readPassphraseFile(join(folder, 'none'))).rejects.toThrow(/does not exist/)
})
