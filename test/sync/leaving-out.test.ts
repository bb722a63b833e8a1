import * as fs from 'node:fs'
import { dirname, join } from 'node:path'
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import { notesOnExclusions } from '../../node/monitoring/exclusions.ts'
import { resolveExclusions } from '../../node/sync/rules/exclusions.ts'
import { LeavingOut } from '../../node/sync/rules/leaving-out.ts'
import { useFolder } from '../cli/support.ts'
import { eventually, isLinux, isPosix, useTeams } from './support.ts'

const userHome = useFolder()
const directory = join(userHome, 'Team')
const FILES = [
  ...['HR/pay', 'HR/Old Files/x', 'Personal/x', 'docs/Salaries/x', 'docs/plan.txt', 'docs/a.log', 'top.log'],
  ...[
    'privé/x'.normalize('NFD'),
    'Report [final].doc',
    'secret.txt',
    'photo.JPG',
    'Year 2024/x',
    'build.gradle',
  ],
]
const PATHS = FILES.map((path) => path.normalize('NFC'))
const HR = ['HR/pay', 'HR/Old Files/x']

beforeAll(() => {
  for (const path of [...FILES, '../Other/x']) {
    fs.mkdirSync(dirname(join(directory, path)), { recursive: true })
    fs.writeFileSync(join(directory, path), '')
  }
  fs.symlinkSync(directory, join(userHome, 'link'), 'junction')
})

function effectOf({ exclude = [], patterns = [], stored = [] }) {
  for (const variable of ['HOME', 'USERPROFILE']) vi.stubEnv(variable, userHome)
  onTestFinished(() => void vi.unstubAllEnvs())
  const lines = patterns.map((pattern, at) => ({ pattern, file: '.rwmeshignore', line: at + 1 }))
  const isStored = (path) => stored.includes(path)
  const rules = new LeavingOut({ directory, prefix: 'shared', exclude, lines, ignoresCase: false, isStored })
  const out = PATHS.filter((path) => rules.leavesOut(path, false))
  const held = PATHS.filter((path) => !out.includes(path) && rules.doubtOf(path, false))
  return { out, held, warnings: rules.warnings }
}
const only = (effect) => ({ out: [], held: [], warnings: [], ...effect })
const typed = (text, from = '.') =>
  resolveExclusions(directory, {
    exclude: [text],
    typedIn: { workingDirectory: join(userHome, from), userHome },
  })

describe.runIf(isLinux)('on a disk that tells upper from lower case', () => {
  const SPELLINGS = [
    ...['HR', 'HR/', './HR', '/HR', '.\\HR\\', '"HR"', '“HR”', ' HR\t', '\u202aHR'],
    ...[`${directory}/HR`, `${userHome}/link/HR/`, '~/Team/HR', '~\\Team\\HR', '$HOME/Team/HR'],
  ]

  test.each([
    ...SPELLINGS.map((text) => [text, '.', ['HR']]),
    ['hr', '.', ['HR']],
    ['Team/HR', '.', ['HR']],
    ['../Team/HR', 'Other', ['HR']],
    ['.', 'Team/HR', ['HR']],
    ['../HR', 'Team/docs', ['HR']],
    ['Salaries', 'Team/docs', ['docs/Salaries']],
    ['hr\\old files', '.', ['HR/Old Files']],
    ['HR/Old\\ Files', '.', ['HR/Old Files']],
    ['privé'.normalize('NFD'), '.', ['privé']],
    ['PRIVÉ', '.', ['privé']],
    ['later', 'Team/docs', ['later']],
    ['./later', 'Team/docs', ['later', 'docs/later']],
    ['./*.log', 'Team', ['/*.log']],
    ['~/Team/later', '.', ['later']],
    ['*.log', '.', ['*.log']],
    ['~/Team/*.log', '.', ['/*.log']],
  ])('--exclude %j, typed in %s, is kept as %j', (text, from, kept) => {
    expect(typed(text, from)).toEqual(kept)
  })

  test.each([
    ['~/Other', /outside/],
    [join(userHome, 'Other'), /outside/],
    [join(userHome, 'Taem', 'HR'), /outside/],
    ['../Other', /outside/],
    ['C:\\Users\\ann\\Team\\HR', /outside/],
    ['\\\\server\\Team\\HR', /outside/],
    [directory, /whole folder/],
    ['/', /whole folder/],
  ])('--exclude %j is refused', (text, message) => {
    expect(() => typed(text)).toThrow(message)
  })

  test.each([
    // As release 0.1.0 kept them.
    ...[`${directory.slice(1)}/HR`, `${userHome.slice(1)}/link/HR`, '~/Team/HR', '.\\HR', '"HR"', 'hr'].map(
      (kept) => [kept, { out: HR }],
    ),
    ['C:\\Users\\ann\\Team\\HR', { held: HR }],
    ['Team/HR', { held: HR }],
    ['HR,Personal', { held: [...HR, 'Personal/x'] }],
    ['*.log', { out: ['docs/a.log', 'top.log'] }],
    ['/*.log', { out: ['top.log'] }],
    ['*.jpg', { held: ['photo.JPG'] }],
    ['Report [final].doc', { out: ['Report [final].doc'] }],
    ['Persnal', { held: ['Personal/x'] }],
    ['Salaries', { held: ['docs/Salaries/x'] }],
    ['secret', { held: ['secret.txt'] }],
    ['prive', { held: ['privé/x'] }],
    ['Year 2023', {}],
    ['HR/Salaries', {}],
  ])('the kept exclusion %j does %j', (kept, effect) => {
    expect(effectOf({ exclude: [kept] })).toEqual(only(effect))
  })

  test('an exclusion that names something in the store holds nothing back', () => {
    expect(effectOf({ exclude: ['Personnal'], stored: ['Personnal'] })).toEqual(only({}))
  })

  const outside = [expect.stringMatching(/line 1 .* names nothing inside/)]
  test.each([
    ...[...SPELLINGS, '../Team/HR', 'HR # not for the others', 'HR\\*'].map((line) => [[line], { out: HR }]),
    [['HR\\Old Files'], { out: ['HR/Old Files/x'] }],
    [['Report [final].doc'], { out: ['Report [final].doc'] }],
    [['*.{log,txt}'], { out: ['docs/plan.txt', 'docs/a.log', 'top.log', 'secret.txt'] }],
    [['*.log', '!./top.log'], { out: ['docs/a.log'] }],
    [['~/Team/*.log'], { out: ['top.log'] }],
    [['hr/'], { held: HR }],
    [['hr/', '!/HR'], {}],
    [['*.jpg'], { held: ['photo.JPG'] }],
    [['Team/HR'], { held: HR }],
    [['shared/HR'], { held: HR }],
    [['/Users/ann/Team/HR'], { held: HR }],
    [['C:\\Users\\ann\\Team\\HR'], { held: HR, warnings: outside }],
    [['~/Other'], { warnings: outside }],
    [['Salareis'], { held: ['docs/Salaries/x'] }],
    [['Salareis', '!/docs/Salaries'], {}],
    [['old_files'], { held: ['HR/Old Files/x'] }],
    [['build', 'doc', 'Year 2023', '\\*', '/Salaries', 'secret.txt/', '  # HR', '#HR', './', '~'], {}],
  ])('the lines %j do %j', (patterns, effect) => {
    expect(effectOf({ patterns })).toEqual(only(effect))
  })
})

test('a status does not look on the disk for every stored path that a pattern leaves out', () => {
  const isStored = vi.fn((path) => path.startsWith('far'))
  const given = { directory, prefix: '', exclude: ['*.log'], lines: [], ignoresCase: false, isStored }
  const rules = new LeavingOut(given)
  for (let at = 0; at < 1000; at++) rules.leavesOut(`far${at}.log`, false)
  rules.leavesOut('top.log', false)
  expect(rules.exclusions()).toMatchObject([{ isHere: true, isStored: true }])
  isStored.mockClear().mockReturnValue(false)
  rules.exclusions()
  expect(isStored.mock.calls.length).toBeLessThan(200)
})

describe('in a synced folder', () => {
  const { team } = useTeams()
  const explain = (laptop, path) => laptop.sync.api.explain(laptop.path(path), {})
  const notesOf = (status) => notesOnExclusions(status).map(({ text }) => text)

  test('a full path is left out, and the answer says what each exclusion does', async () => {
    const { a, objects } = await team({ 'old/x': 'x' })
    a.write({ 'HR/pay': 'secret', open: 'o', 'deep/a.log': 'l' })
    expect(notesOf(await a.add({ exclude: [a.path('HR'), '*.log', 'old', 'nowhere'] }))).toEqual([
      'leaves out HR, *.log',
      expect.stringMatching(/^leaves out old from now on, but the store already has/),
      expect.stringMatching(/"nowhere", that matches nothing/),
    ])
    await a.once()
    expect(Object.keys(await objects()).filter((path) => path !== 'deep')).toEqual(['old/x', 'open'])
  })

  test('what nearly matches is not sent until the user has said so', async () => {
    const { a, objects } = await team()
    a.write({ '.rwmeshignore.txt': 'Persnal', 'Personal/x': 'x', 'sub/.rwmeshignore': 'key', 'sub/key': 'k' })
    const { state, skipped } = await a.once()
    expect([state, await objects()]).toEqual(['incomplete', { 'sub/.rwmeshignore': 1 }])
    const lines = skipped.map(({ reason }) => /add the line (\S+)/.exec(reason)[1])
    a.write({ '.rwmeshignore': lines.join('\n') })
    expect(await a.once()).toMatchObject({ state: 'up to date', uploaded: 2 })
  })

  test('what is held back does not go up as a conflict copy', async () => {
    const { a, b, objects } = await team()
    a.write({ '.rwmeshignore': 'passwords.txt', 'Passwords.txt': 'secret' })
    b.write({ 'Passwords.txt': 'theirs' })
    await b.once()
    expect(await a.once()).toMatchObject({ state: 'incomplete', conflictCount: 1 })
    a.write({ '.rwmeshignore': 'Passwords.txt' })
    expect(await a.once()).toMatchObject({ state: 'incomplete', conflictCount: 1 })
    expect(await objects()).toEqual({ 'Passwords.txt': 1 })
  })

  test('a rename to a name that is held back waits, and deletes nothing', async () => {
    const { a, objects } = await team({ pay: 'p', other: 'o' })
    a.write({ '.rwmeshignore': 'Persnal', Personal: '/' })
    a.rename('pay', 'Personal/pay')
    expect(await a.once()).toMatchObject({ state: 'incomplete', skippedCount: 2 })
    expect(await objects()).toEqual({ pay: 1, other: 1 })
    a.write({ '.rwmeshignore': '' })
    expect(await a.once()).toMatchObject({ state: 'up to date', renamed: 1, uploaded: 0 })
  })

  test('an ignore file in a sub-folder counts from when it is saved until it is deleted', async () => {
    const { a, objects } = await team()
    a.write({ 'sub/doc': 'd' })
    await a.add()
    await a.reaches({ state: 'up to date' })
    a.write({ 'sub/.rwmeshignore': 'key', 'sub/key': 'k' })
    await eventually(async () => expect((await a.status()).state).not.toBe('syncing'))
    expect(await objects()).not.toHaveProperty('sub/key')
    a.remove('sub/.rwmeshignore')
    await a.reaches({ state: 'up to date' })
    expect(await objects()).toHaveProperty('sub/key')
  })

  test.runIf(isPosix)(
    'a link stays in the place of a folder that a line with a slash leaves out',
    async () => {
      const { a, objects } = await team({ 'big/x': 'x', doc: 'd' })
      a.write({ '.rwmeshignore': 'big/' })
      await a.once()
      a.remove('big')
      a.write({ big: '-> /mnt/big' })
      const { skipped } = await a.once()
      expect([a.tree(), await objects()]).toEqual([
        { big: '-> /mnt/big', doc: 'd' },
        { 'big/x': 1, doc: 1 },
      ])
      expect(skipped).toEqual([{ path: 'big', reason: expect.stringMatching(/slash/) }])
    },
  )

  test('no path is said to be synced while the store cannot be asked', async () => {
    const { a } = await team({ doc: 'd' })
    a.hooks.changes = () => Promise.reject(new Error('no peer answers'))
    await a.add()
    expect(await explain(a, 'doc')).toMatchObject({ state: 'waiting', reason: 'no peer answers' })
  })

  test("a misnamed ignore file pauses the folder, unless it is another member's", async () => {
    const { a, b, objects, store, name } = await team()
    a.write({ 'rwmeshignore.txt': 'secret', secret: 's' })
    expect(await a.once()).toMatchObject({ state: 'paused', reason: expect.stringMatching(/has no effect/) })
    expect(await objects()).toEqual({})
    await store.put(name('rwmeshignore.txt'), 'secret')
    await b.once()
    expect(await b.once()).toMatchObject({ state: 'up to date' })
  })

  test('each path has its reason', async () => {
    const { a, name } = await team({ doc: 'd', 'old/x': 'x' })
    a.write({ '.rwmeshignore': '# mine\n*.log\nPersnal', 'a.log': '', 'a.tmp': '', 'Personal/x': '' })
    a.write({ 'code/.git/HEAD': 'ref' })
    await a.once({ exclude: ['old'] })
    const expected = {
      doc: { state: 'synced', name: name('doc') },
      nothing: { state: 'absent' },
      'old/x': { state: 'left out', rule: { source: 'exclusion', pattern: 'old' }, isStored: true },
      'a.log': { state: 'left out', rule: { source: 'ignore file', pattern: '*.log', line: 2 } },
      'a.tmp': { state: 'left out', rule: { source: 'default', pattern: '*.tmp' } },
      '.rwmeshignore': { state: 'left out', reason: expect.stringMatching(/sync's own/) },
      'code/.git/HEAD': { state: 'skipped', reason: expect.stringMatching(/git repositories/) },
      'Personal/x': { state: 'skipped', reason: expect.stringMatching(/line 3/) },
    }
    const idle = { state: 'idle' }
    for (const [path, report] of Object.entries({ ...expected, doc: idle, nothing: idle }))
      expect(await explain(a, path)).toMatchObject(report)
    await a.add()
    for (const [path, report] of Object.entries(expected))
      expect(await explain(a, path)).toMatchObject(report)
    expect(await explain(a, 'code')).toMatchObject({ state: 'incomplete' })
    await a.pause()
    expect(await explain(a, 'doc')).toMatchObject({
      state: 'waiting',
      reason: expect.stringMatching(/paused/),
    })
    await expect(explain(a, '..')).rejects.toThrow(/not in a synced folder/)
  })
})
