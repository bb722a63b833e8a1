import { expect, test } from 'vitest'
import { PathClaims } from '../../cli/files/path-claims.ts'

const unix = { windows: false, ignoresCase: false }
const mac = { windows: false, ignoresCase: true }
const windows = { windows: true, ignoresCase: true }

test.each(['..\\..\\x', 'C:x', 'a/NUL', 'con.txt', 'com¹', 'dots.', 'space /a', 'what?', 'PROGRA~1/a'])(
  '%s is a name on Unix and not on Windows',
  (name) => {
    expect(new PathClaims(unix).claim(name)).toBeUndefined()
    expect(new PathClaims(windows).claim(name)).toMatch(/cannot have a file called/)
  },
)

test.each(['../a', 'a/../../b', '/a', ''])('%j is a name nowhere', (name) => {
  expect(new PathClaims(unix).claim(name)).toMatch(/cannot have a file called/)
})

test.each([
  ['Readme', 'README'],
  ['Docs/a', 'docs/b'],
  ['ΟΔΟΣ', 'οδοσ'],
  ['É', 'é/a'],
])('%s and %s collide only where case is ignored', (first, second) => {
  const after = (rules) => {
    const claims = new PathClaims(rules)
    expect(claims.claim(first)).toBeUndefined()
    return claims.claim(second)
  }
  expect(after(unix)).toBeUndefined()
  expect(after(mac)).toMatch(/cannot tell/)
})

test('a name that is refused claims nothing', () => {
  const claims = new PathClaims(windows)
  expect(claims.claim('a/nul')).toBeDefined()
  expect(claims.claim('a')).toBeUndefined()
  expect(claims.claim('a/b')).toMatch(/both a file and a folder/)
})
