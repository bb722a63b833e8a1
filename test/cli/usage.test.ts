import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { expectFailure, json, readJson, rwmesh, useFolder } from './support.ts'

const folder = useFolder()
const run = (args: string[]) => rwmesh(args, { cwd: folder })

test.each([
  [['gett', 'a'], /unknown command 'gett' \(did you mean get\?\); see "rwmesh --help"/],
  [['put', 'a'], /missing required argument 'name'; see "rwmesh put --help"/],
  [['ls', 'a', 'b'], /too many arguments/],
  [['mesh', 'up'], /--dir.*see "rwmesh mesh up --help"/],
  [['mesh', 'up', '--dir', 'm', '--code', '2,3,4'], /four whole numbers/],
  [['mesh', 'status', '--dir', 'm'], /no mesh in/],
  [['patch', 'a', '-'], /--offset/],
  [['get', 'a', '--offset', '-1'], /whole number/],
  [['get', 'a', '--length', '1.5'], /whole number/],
  [['get', 'a', '--version', '9007199254740993'], /whole number/],
  [['get', '-r', 'a'], /needs a folder/],
  [['get', '-r', 'a', 'b', '--offset', '1'], /cannot be used with/],
  [['put', 'missing', 'a'], /cannot read "missing": no such file/],
  [['put', '.', 'a'], /is a folder.*-r/],
  [['put', '-', 'a/../b'], /contains "\.\."/],
  [['stat', 'a\nb'], /"a\\u000ab" contains a control character/],
  [['stat', 'x'.repeat(256)], /too long/],
  [['rm', '-r', '/'], /is empty.*does not take the whole store/],
  [['ls', '--home', ''], /Give a path/],
  [['run', '--listen', 'example.org:80'], /write it like \/ip4/],
])('%j is refused in one line', async (args, message) => {
  expectFailure(await run(args), 2, message)
})

test('an impossible code is refused before a folder is made', async () => {
  expectFailure(await run(['mesh', 'up', '--dir', 'never', '--code', '2,3,3,5']), 2, /r \+ w/)
  expect(existsSync(join(folder, 'never'))).toBe(false)
})

test('a home with no store is named, and left as it was', async () => {
  mkdirSync(join(folder, 'empty'))
  for (const args of [['ls'], ['run'], ['run', '--detach'], ['stop']]) {
    expectFailure(await run([...args, '--home', 'empty']), 2, /no store in .*empty.*mesh up/)
  }
  expect(readdirSync(join(folder, 'empty'))).toEqual([])
})

test.each([
  ['{"format": 2}', /format 2.*upgrade/],
  ['{"format": 1, "listen": 7}', /is damaged/],
  ['{"form', /is damaged/],
])('the settings %s are refused', async (settings, message) => {
  mkdirSync(join(folder, 'odd'), { recursive: true })
  writeFileSync(join(folder, 'odd', 'settings.json'), settings)
  expectFailure(await run(['--home', 'odd', 'ls']), 1, message)
})

test.each([[['--json', 'put']], [['put', '--json']], [['--json']], [['mesh', '--json', 'nonsense']]])(
  'the usage error of %j is one JSON object',
  async (args) => {
    const { code, stdout, stderr } = await run(args)
    expect({ code, stdout }).toEqual({ code: 2, stdout: '' })
    expect(JSON.parse(stderr)).toMatchObject({ error: 'UsageError', exitCode: 2 })
  },
)

test('help is about the verb, before it or after it', async () => {
  const after = await run(['get', '--help'])
  expect(after).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/rwmesh get.*--strict.*--home.*--json/s),
  })
  expect((await run(['--help', 'get'])).stdout).toBe(after.stdout)
})

test('--version is that of the package', async () => {
  const { version } = readJson(join(import.meta.dirname, '../../package.json'))
  expect((await run(['--version'])).stdout).toBe(`${version}\n`)
  expect(await json(['--version'])).toEqual({ version })
})
