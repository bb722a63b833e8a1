import { execFileSync } from 'node:child_process'
import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import * as fs from 'node:fs'
import { readFile, writeFile } from 'node:fs/promises'
import { dirname, join, relative } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { expectFailure, filesUnder, isPosix, useMesh } from './support.ts'

const { dir, home, mesh, run, start, ask, put, path } = useMesh()
const MIB = 1024 * 1024
const big = randomBytes(12 * MIB + 5)
const names = async (...args: string[]) => (await ask(['ls', ...args])).map(({ name }) => name)

function makeTree(root: string, files: Record<string, string>) {
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(dirname(path(root, name)), { recursive: true })
    fs.writeFileSync(path(root, name), content)
  }
}

function readTree(root: string) {
  const entry = (file: string) => [
    relative(path(root), file).replaceAll('\\', '/'),
    fs.readFileSync(file, 'utf8'),
  ]
  return Object.fromEntries(filesUnder(path(root)).map(entry))
}

beforeAll(async () => {
  fs.writeFileSync(path('big'), big)
  await ask(['put', 'big', 'big'])
  await put('small', 'hello')
})

describe('one object', () => {
  test('that is named like a folder gets a warning', async () => {
    const { code, stderr } = await run(['put', '-', 'slashed/'], { input: 'x' })
    expect([code, stderr]).toEqual([0, expect.stringMatching(/is called "slashed".*"slashed\/NAME"/)])
    await ask(['rm', 'slashed'])
  })

  test('is stored, patched, read and deleted', async () => {
    const created = await put('story', 'once upon a time')
    expect(created).toMatchObject({ name: 'story', version: 1, size: 16 })
    const patched = await ask(['patch', 'story', '-', '--offset', '12'], { input: 'hillside' })
    expect(patched).toMatchObject({ version: 2, size: 20 })
    expect(patched.peersWritten).toHaveLength(4)
    expect(patched.bytesSent).toBeGreaterThan(0)
    expect((await run(['get', 'story', '--version', '2'])).stdout).toBe('once upon a hillside')
    expect(await ask(['stat', 'story'])).toMatchObject({ version: 2, size: 20, unsettled: false })
    await ask(['rm', 'story'])
    for (const args of [
      ['get', 'story'],
      ['stat', 'story'],
      ['rm', 'story'],
      ['patch', 'story', '-', '--offset', '0'],
    ]) {
      expectFailure(await run(args), 3, /"story"/)
    }
  })

  test('comes back whole or in a range, through any member', async () => {
    const info = await ask(['get', 'big', 'copy', '--home', home('peer2')])
    expect(info).toMatchObject({ name: 'big', version: 1, size: big.length, unsettled: false })
    expect(fs.readFileSync(path('copy')).equals(big)).toBe(true)
    const { bytes } = await run(['get', 'big', '-', '--offset', '1000000', '--length', '300000'])
    expect(bytes.equals(big.subarray(1_000_000, 1_300_000))).toBe(true)
  })

  test('may be empty', async () => {
    expect(await put('nothing', '')).toMatchObject({ size: 0 })
    await ask(['get', 'nothing', 'nothing'])
    expect(fs.readFileSync(path('nothing'))).toHaveLength(0)
  })

  test('changes only at the version asked for', async () => {
    await ask(['put', '-', 'guarded', '--if-version', '0'], { input: 'first' })
    const again = await run(['--json', 'put', '-', 'guarded', '--if-version', '0'], { input: 'second' })
    expect(again).toMatchObject({ code: 5, stdout: '' })
    expect(JSON.parse(again.stderr)).toMatchObject({ error: 'VersionConflictError', currentVersion: 1 })
    expectFailure(await run(['patch', 'guarded', 'big', '--offset', '0', '--if-version', '7']), 5, /version/)
    expectFailure(await run(['rm', 'guarded', '--if-version', '2']), 5, /version/)
    expect((await run(['get', 'guarded'])).stdout).toBe('first')
  })

  test('has a symbol on a peer, which inspect shows', async () => {
    const { bytes } = await run(['inspect', 'big', '--raw', '--home', home('peer3')])
    expect(bytes.length).toBeGreaterThan(big.length / 2)
    expect(await ask(['inspect', 'big', '--home', home('peer3')])).toMatchObject({
      peer: 'peer3',
      symbolBytes: bytes.length,
      sha256: createHash('sha256').update(bytes).digest('hex'),
    })
  })
})

describe('names', () => {
  test.each([
    ['typed/two  words .txt', './typed/two  words .txt', 'typed/two  words .txt'],
    ['/typed//日本語/ملف 🙂', 'typed/日本語/ملف 🙂', 'typed/日本語/ملف 🙂'],
    ['typed/cafe\u0301', 'typed/caf\u00e9', 'typed/caf\u00e9'],
  ])('%s is read as %s', async (written, read, stored) => {
    expect((await put(written, written)).name).toBe(stored)
    expect((await run(['get', read])).stdout).toBe(written)
  })

  test('may look like an option after --', async () => {
    await run(['put', '-', '--', '--json'], { input: 'dashes' })
    expect((await run(['get', '--', '--json'])).stdout).toBe('dashes')
  })

  test('are listed by folder', async () => {
    for (const name of ['doc/b/c', 'doc/a', 'docs/d']) await put(name, name)
    expect(await names('doc')).toEqual(['doc/a', 'doc/b/c'])
    expect(await names('do')).toEqual([])
    expect((await run(['ls', '/docs/'])).stdout).toMatch(/^v1 +6 B .* docs\/d\n$/)
    expectFailure(await run(['get', 'doc']), 3, /is a folder.*-r/)
    expectFailure(await run(['rm', 'doc']), 3, /is a folder.*-r/)
  })
})

describe('the target of get', () => {
  test('is refused if it cannot be a file', async () => {
    expectFailure(await run(['get', 'small', '.']), 2, /is a folder/)
    expectFailure(await run(['get', 'small', 'no/such/file']), 2, /cannot write "no\/such\/file"/)
  })

  test('may be a pipe that closes', async () => {
    const { child, done } = start(['get', 'big'])
    await once(child.stdout, 'data')
    child.stdout.destroy()
    expectFailure(await done, 1, /the pipe was closed/)
  })

  test.runIf(isPosix)('keeps its mode, and a link to it stays a link', async () => {
    makeTree('kept', { file: 'old' })
    fs.chmodSync(path('kept/file'), 0o662)
    fs.symlinkSync('file', path('kept/link'))
    await ask(['get', 'small', 'kept/link'])
    expect(readTree('kept')).toEqual({ file: 'hello' })
    expect(fs.statSync(path('kept/file')).mode & 0o777).toBe(0o662)
  })

  test.runIf(isPosix)('may be a FIFO, as may the source of put', async () => {
    execFileSync('mkfifo', [path('fifo')])
    await Promise.all([ask(['put', 'fifo', 'piped']), writeFile(path('fifo'), 'through a pipe')])
    const [text] = await Promise.all([readFile(path('fifo'), 'utf8'), ask(['get', 'piped', 'fifo'])])
    expect(text).toBe('through a pipe')
    expect(fs.statSync(path('fifo')).isFIFO()).toBe(true)
  })
})

describe('-r', () => {
  test('stores, fetches and deletes a tree', async () => {
    const files = Object.fromEntries(
      Array.from({ length: 80 }, (_, i) => [`d${i % 7}/é ${i}`, 'x'.repeat(i)]),
    )
    makeTree('tree', files)
    expect(await ask(['put', '-r', 'tree', 'backup'])).toHaveLength(80)
    expect((await run(['get', '-r', 'backup/', 'restored'])).stdout).toMatch(/^fetched 80 files/)
    expect(readTree('restored')).toEqual(files)
    expect(await ask(['rm', '-r', 'backup'])).toHaveLength(80)
    expectFailure(await run(['get', '-r', 'backup', 'gone']), 3, /no object or folder "backup"/)
    expect(fs.existsSync(path('gone'))).toBe(false)
  })

  test.runIf(process.platform === 'linux')('put reports what it skips, and stores the rest', async () => {
    makeTree('mixed', { good: 'good', 'caf\u00e9': 'NFC', 'cafe\u0301': 'NFD', 'esc\u001b[2J': 'escape' })
    fs.writeFileSync(Buffer.concat([Buffer.from(path('mixed/latin')), Buffer.of(0xe9)]), 'not UTF-8')
    fs.symlinkSync('good', path('mixed/link'))
    execFileSync('mkfifo', [path('mixed/fifo')])
    const { code, stderr } = await run(['put', '-r', 'mixed', 'mixed'])
    expect(code).toBe(1)
    expect(stderr.trimEnd().split('\n')).toEqual(
      [
        /NFC/,
        /NFC/,
        /esc\\u001b.*control character/,
        /not a regular file/,
        /UTF-8/,
        /symbolic link/,
        /stored 1 file and skipped 6/,
      ].map((pattern) => expect.stringMatching(pattern)),
    )
    expect(stderr).not.toContain('\u001b')
    expect(await names('mixed')).toEqual(['mixed/good'])
  })

  test.runIf(isPosix)('get follows no link out of its target, and reports what does not fit', async () => {
    for (const name of ['both', 'both/inner', 'filelink', 'folderlink/a', 'plain'])
      await put(`trap/${name}`, 'new')
    makeTree('outside', { precious: 'old' })
    fs.mkdirSync(path('inside'))
    fs.symlinkSync(path('outside'), path('inside/folderlink'))
    fs.symlinkSync(path('outside/precious'), path('inside/filelink'))
    const { code, stderr } = await run(['get', '-r', 'trap', 'inside', '--json'])
    expect(readTree('outside')).toEqual({ precious: 'old' })
    expect(code).toBe(1)
    expect(JSON.parse(stderr).skipped).toEqual([
      { path: 'trap/both/inner', reason: '"both" is both a file and a folder' },
      { path: 'trap/filelink', reason: expect.stringContaining('symbolic link') },
      { path: 'trap/folderlink/a', reason: expect.stringContaining('symbolic link') },
    ])
    expect(fs.readdirSync(path('inside')).sort()).toEqual(['both', 'filelink', 'folderlink', 'plain'])
  })
})

test('an upload whose command is killed or interrupted changes nothing', async () => {
  await put('victim', 'intact')
  for (const signal of ['SIGKILL', 'SIGINT'] as const) {
    const { child, done } = start(['put', '-', 'victim'])
    // More than the buffers on the way can hold, so the node has begun by the time that this is taken.
    await new Promise((resolve) => child.stdin.write(big, resolve))
    child.kill(signal)
    expect((await done).signal).toBe(signal)
  }
  // A write waits for any that came before it.
  expect(await ask(['patch', 'victim', '-', '--offset', '6'], { input: '!' })).toMatchObject({ version: 2 })
  expect((await run(['get', 'victim'])).stdout).toBe('intact!')
})

test('a command that talks to a running node loads nothing heavy', async () => {
  const hooks = `export function resolve(specifier, context, next) {
    if (/libp2p|lmdb|pino/.test(specifier)) throw new Error('loaded ' + specifier)
    return next(specifier, context)
  }`
  const asModule = (source: string) => `data:text/javascript,${encodeURIComponent(source)}`
  const nodeArgs = [
    '--import',
    asModule(`import { register } from 'node:module'; register(${JSON.stringify(asModule(hooks))})`),
  ]
  for (const args of [
    ['put', '-', 'light'],
    ['get', 'light', 'light'],
    ['status'],
    ['mesh', 'status', '--dir', dir],
  ]) {
    expect(await run(args, { nodeArgs })).toMatchObject({ code: 0 })
  }
  expectFailure(await run(['run'], { nodeArgs }), 1, /loaded /)
})

test('no file of any home holds a name or content, not even after errors', async () => {
  const [name, content] = ['merger-with-acme', 'the price is nine million. ']
  await put(`${name}/terms`, content.repeat(20_000))
  await ask(['patch', `${name}/terms`, '-', '--offset', '5', '--home', home('peer1')], { input: content })
  await put(`${name}/note`, content)
  expect((await run(['get', `${name}/missing`])).code).toBe(3)
  expect((await run(['put', '-', `${name}/note`, '--if-version', '9'], { input: content })).code).toBe(5)

  // Stopped, so that no file comes or goes during the search.
  await mesh('down')
  const files = filesUnder(dir)
  expect(files).toContain(join(home('client'), 'node.log'))
  const needles = [name, content].flatMap((text) => [text, Buffer.from(text).toString('hex')])
  const holds = (file: string) => {
    const bytes = fs.readFileSync(file)
    return needles.some((needle) => file.includes(needle) || bytes.includes(needle))
  }
  expect(files.filter(holds)).toEqual([])
})
