import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { checkReleases } from '../../node/doctor/members.ts'
import { Hello } from '../../protocol/schema/index.ts'
import { CAPABILITIES, greetingIn, OWN_HELLO, RELEASE } from '../../protocol/wire/greeting.ts'

const heard = (hello) => greetingIn(Hello.decode(Hello.encode(hello)))

test('a member names the version of its package, and all that it can do', () => {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'))
  expect(heard(OWN_HELLO)).toEqual({ release: version, capabilities: new Set(CAPABILITIES) })
})

test.each([
  ['the first build', {}, '0.1.0', []],
  ['a later build that names no release', { hearsProgress: true }, '0.1.0', ['feed']],
  [
    'a future release',
    { release: '1.0.0-rc.1', capabilities: ['teleport', 'bundle'] },
    '1.0.0-rc.1',
    ['bundle'],
  ],
  ['a release that would draw on a terminal', { release: '\x1b[2J' }, 'unknown', []],
  ['a release of endless length', { release: '1'.repeat(33) }, 'unknown', []],
])('the hello of %s', (_, hello, release, capabilities) => {
  expect(heard(hello)).toEqual({ release, capabilities: new Set(capabilities) })
})

test('doctor warns of a mixed fleet, and claims nothing of a member that it has not heard', () => {
  const peers = [{ name: 'ann', release: RELEASE }, { name: 'bo' }, { name: 'gone', revoked: true }]
  expect(checkReleases({ peers, clients: [] })).toMatchObject({
    level: 'ok',
    message: `${RELEASE} on ann; not heard from bo`,
  })
  expect(checkReleases({ peers, clients: [{ name: 'cy', release: '0.1.0' }] })).toMatchObject({
    level: 'warning',
    message: `0.1.0 on cy; ${RELEASE} on ann; not heard from bo`,
  })
})
