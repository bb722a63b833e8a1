import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { describe, expect, test } from 'vitest'
import { whyNotLoaded } from '../../node/platform/addons.ts'
import { checkNodeVersion } from '../../node/platform/node-version.ts'
import manifest from '../../package.json' with { type: 'json' }
import { BIN, expectFailure, json, rwmesh, useFolder } from '../cli/support.ts'

const folder = useFolder()

test('the versions of Node that are refused are those that package.json rules out', () => {
  expect(manifest.engines.node).toBe('^20.19.3 || >=22.13')
  for (const version of ['20.19.3', '20.20.0', '22.13.0', '23.0.0', '26.0.0-nightly'])
    checkNodeVersion(version)
  for (const version of ['12.22.9', '18.20.8', '20.9.9', '20.19.2', '21.7.3', '22.12.0'])
    expect(() => checkNodeVersion(version)).toThrow(`Node ${version} is too old`)
})

test.each([
  [{ platform: 'linux' }, /^Linux with musl.*needs glibc 2.34/],
  [{ platform: 'linux', glibc: '2.31' }, /^Linux with glibc 2.31 is not/],
  [{ platform: 'linux', glibc: '2.4' }, /^Linux with glibc 2.4 is not/],
  [{ platform: 'linux', glibc: '2.34' }, /install rwmesh again/],
  [{ platform: 'darwin', release: '21.6.0' }, /needs macOS 13/],
  [{ platform: 'darwin', release: '22.1.0' }, /install rwmesh again/],
  [{ platform: 'win32', arch: 'ia32' }, /^Node for ia32 is not/],
  [{ platform: 'freebsd' }, /^freebsd is not/],
])('an addon that does not load on %j is explained', (machine, reason) => {
  expect(whyNotLoaded('lmdb', { arch: 'x64', release: '6.1.0', ...machine })).toMatch(reason)
})

const refusing = (addon) => `const { dlopen } = process
  process.dlopen = (module, path) => { if (path.includes('${addon}')) throw new Error('no'); dlopen(module, path) }`
const withGlibc = (version) =>
  `process.report.getReport = () => ({ header: { glibcVersionRuntime: ${version} } })`

describe.runIf(process.platform === 'linux').each([
  ['musl', `${refusing('fs-native')}; ${withGlibc('undefined')}`, /Linux with musl/],
  ['an old glibc', `${refusing('lmdb')}; ${withGlibc('"2.31"')}`, /glibc 2.31/],
  [
    'an old Node',
    `Object.defineProperty(process.versions, 'node', { value: '20.11.0' })`,
    /20.11.0 is too old/,
  ],
])('with %s', (name, pretence, reason) => {
  // By the environment, so that a node that the command starts is on the same system.
  const env = { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(pretence)}` }
  const home = join(folder, name)
  const init = ['init', '--home', home, '--name', 'ann', '--peers', '1', '--listen', '/ip4/127.0.0.1/tcp/0']

  test('--version and --help work', async () => {
    expect(await json(['--version'], { env })).toEqual({ version: manifest.version })
    expect((await json(['--help'], { env })).help).toContain('autostart')
  })

  test('a command says so in one line, and init makes nothing', async () => {
    expectFailure(await rwmesh(init, { env }), 1, reason)
    expect(existsSync(home)).toBe(false)
    await json(init)
    const { stderr } = await rwmesh(['ls', '--home', home, '--json'], { env })
    const message = expect.stringMatching(reason)
    expect(JSON.parse(stderr)).toEqual({ error: 'UnsupportedSystemError', message, exitCode: 1 })
  })

  test.each(['index', 'testing'])('the entry point %s throws, with no stack trace', (entry) => {
    const script = `import '${pathToFileURL(join(BIN, `../../node/${entry}.js`))}'`
    const { stderr } = spawnSync(process.execPath, ['--input-type=module', '-e', script], {
      env,
      encoding: 'utf8',
    })
    expect(stderr).toMatch(new RegExp(`UnsupportedSystemError: .*${reason.source}`))
    expect(stderr).not.toMatch(/^\s+at /m)
  })
})
