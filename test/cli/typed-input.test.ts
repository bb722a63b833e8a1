import { randomBytes } from 'node:crypto'
import { readdirSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { Command } from 'commander'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { formatBytes, formatCode, formatCount, formatLimit, formatRate } from '../../cli/ui/format.ts'
import { mendWords } from '../../cli/words.ts'
import { formatParameters } from '../../codec/parameters.ts'
import { count as countOnDashboard, size as sizeOnDashboard } from '../../node/dashboard/page/format.ts'
import { formatInvitation, parseInvitation } from '../../node/fleet/invitation.ts'
import { formatChance } from '../../node/fleet/plan.ts'
import { parseAnnouncedAddress, parseListenAddress } from '../../node/home/listen-address.ts'
import { parseValidHours } from '../../node/units/durations.ts'
import { parseSize } from '../../node/units/sizes.ts'

const program = new Command()
for (const file of readdirSync(new URL('../../cli/commands', import.meta.url))) {
  const name = file.replace('.ts', '')
  ;(await import(`../../cli/commands/${name}.ts`))[name](program, {})
}
const commandsIn = (command) => [command, ...command.commands.flatMap(commandsIn)]
const OPTIONS = commandsIn(program).flatMap(({ options }) => options.filter(({ required }) => required))

const CODE = { k: 2, r: 3, w: 4, n: 5 }
const all = (value, ...texts) => texts.map((text) => [text, value])
const SIZES = [
  ...all(
    4096,
    formatBytes(4096),
    `4096 (${formatBytes(4096)})`,
    '4096 bytes (4.0 KiB)',
    sizeOnDashboard(4096),
  ),
  ...all(4096, '4k', '4K', '4,096', '4 096', '4\u202f096', "4'096", '4_096', '0x1000', '４０９６', '“4k”'),
  ...all(1_500_000, '1.5 MB', '1,5mb', '1,500,000', '1.500.000', '15,00,000', '1.500,0 kB'),
  ...all(1_024_000, sizeOnDashboard(1_024_000)),
]
const VERSIONS = all(1234, '1234', 'v1234', 'V1234', 'version 1234,', '#1234', '1,234', ' 1234 ')
const RATES = [
  ...all(2 ** 21, formatRate(2 ** 21), formatLimit(2 ** 21), '2097152', '2 097 152', '‘2 MiB / s’'),
  ...all(Infinity, 'none', 'no limit', 'null'),
]
const DAYS = all(14, '14', formatCount(14, 'day'), '14d', '2 weeks', '336h')
const PATHS = all(join(homedir(), 'x'), join('~', 'x'), `"${join(homedir(), 'x')}"`)
const NAMES = all(['ann', 'bob'], 'ann,bob', 'ann, bob', '“ann bob”')

/** By option: what rwmesh prints for such a value, what people type, and what each means. */
const FORMS = {
  '--code': all(
    CODE,
    ...[
      formatCode(CODE),
      `code ${formatCode(CODE)}`,
      formatParameters(CODE),
      JSON.stringify(CODE),
      '2,3,4,5',
    ],
    ...[
      '(2,3,4,5)',
      '(k, r, w, n) = (2, 3, 4, 5).',
      '2 3 4 5',
      '[2;3;4;5]',
      'N=5 W=4 R=3 K=2',
      '“2，3，4，5”',
    ],
  ),
  '--offset': SIZES,
  '--length': SIZES,
  '--version': VERSIONS,
  '--if-version': VERSIONS,
  '--upload-limit': RATES,
  '--download-limit': RATES,
  '--up': RATES,
  '--down': RATES,
  '--delay': all(1500, '1500', '1500 ms', '1,5s', '1 s 500 ms'),
  '--expires': all(1.5, '90m', '90 min', '1.5 h', '1,5h', '1h30m', '1 hour and 30 minutes', '5400S'),
  '--history-days': [...DAYS, ...all(1, formatCount(1, 'day'))],
  '--scrub-days': [...DAYS, ...all(14, 'every 14 days'), ...all(7, 'every week'), ...all(0, 'never')],
  '--uptime': [
    ...all(0.9, '0.9', '0,9', ',9', '90', '90%', '90 %', formatChance(0.9)),
    ...all(0.999, '99,900%'),
  ],
  '--peers': all(5, '5', ' 5', countOnDashboard(5, 'peer')),
  '--clients': all(2, '2', '2 clients'),
  '--port': all(9464, '9464', ':9464', 'localhost:9464', 'http://127.0.0.1:9464/metrics'),
  '--role': all('storage', 'storage', 'Storage', '“storage” '),
  '--name': all('ann', 'ann', '“ann”', "'ann' "),
  '--add': NAMES,
  '--remove': NAMES,
  '--dir': PATHS,
  '--passphrase-file': PATHS,
}
/** The node reads these, and tests below and in test/sync cover them. */
const READ_LATER = ['--listen', '--announce', '--prefix', '--exclude']

test('every option that takes a value has its forms here', () => {
  const flags = new Set(OPTIONS.map(({ long }) => long))
  expect([...flags].sort()).toEqual([...Object.keys(FORMS), ...READ_LATER].sort())
})

test.each(Object.entries(FORMS))(
  '%s takes what is printed and what is typed, in every command',
  (flag, forms) => {
    for (const option of OPTIONS.filter(({ long }) => long === flag)) {
      expect(forms.map(([text]) => [text, option.parseArg(text)])).toEqual(forms)
    }
  },
)

test.each([
  ['--offset', '1,500k', /may mean 1.5 or 1500/],
  ['--offset', '1.500 MB', /may mean 1.5 or 1500/],
  ['--offset', '1.024', /may mean 1.024 or 1024/],
  ['--upload-limit', '1,500 kB', /may mean/],
  ['--delay', '1,500', /may mean/],
  ...['1,5', '1 2', '12,34,5', '', 'k', '4 kbit', '-4k', '9999999p'].map((text) => [
    '--offset',
    text,
    /whole number/,
  ]),
  ...['v', '1.5', '1k', 'latest'].map((text) => ['--version', text, /whole number/]),
  ...['24', '1h 30', '1 fortnight', ''].map((text) => ['--expires', text, /such as 30m/]),
  ...['never', 'forever', '1,5', '6m'].map((text) => ['--history-days', text, /whole number of days/]),
  ...['2,3,4', '2,3,4,5,6', 'k=2 k=3 w=4 n=5', 'k=2.5 r=3 w=4 n=5', '2345'].map((text) => [
    '--code',
    text,
    /four/,
  ]),
  ['--port', '0.0.0.0:9464', /only a port/],
  ['--port', 'PORT', /placeholder/],
  ['--peers', 'N', /placeholder/],
  ['--code', 'k,r,w,n', /placeholder/],
])('%s refuses %j', (flag, text, message) => {
  expect(() => OPTIONS.find(({ long }) => long === flag).parseArg(text)).toThrow(message)
})

test('any printed size can be typed again, but for its rounding', () => {
  const comesBack = (bytes) => {
    for (const format of [formatBytes, sizeOnDashboard])
      expect(parseSize(format(bytes)) / bytes).toBeCloseTo(1, 1)
  }
  for (const bytes of [999, 1000, 1023, 1000 * 1024, 1023.5 * 1024, 2 ** 20 - 1, 2 ** 50]) comesBack(bytes)
  fc.assert(fc.property(fc.integer({ min: 2048 }), comesBack), { seed: 1 })
})

test('an invitation may expire at a moment, as its JSON has it', () => {
  const now = Date.UTC(2030, 0, 1)
  expect(parseValidHours(new Date(now + 7_200_000).toISOString(), now)).toBe(2)
  expect(() => parseValidHours('2029-01-01T00:00Z', now)).toThrow(/has passed/)
})

test.each([
  ['init --code k=2, r=3, w=4, n=5 --name ann', ['init', '--code', 'k=2, r=3, w=4, n=5', '--name', 'ann']],
  ['config --upload-limit=1.5 MB', ['config', '--upload-limit=1.5 MB']],
  ['mesh up –dir a b', ['mesh', 'up', '--dir', 'a', 'b']],
  ['join x —name ann', ['join', 'x', '--name', 'ann']],
  ['get a --offset 4 k', ['get', 'a', '--offset', '4', 'k']],
  ['get –a -- –strict', ['get', '–a', '--', '–strict']],
])('the words of %j are mended', (line, words) => {
  expect(mendWords(program, line.split(' '))).toEqual(words)
})

describe('an address', () => {
  test.each([
    ...all('/ip4/127.0.0.1/tcp/4001', '127.0.0.1:4001', 'localhost:4001', ' “tcp://127.0.0.1:4001/” '),
    ...all('/ip4/127.0.0.1/tcp/4001', '/ip4/127.0.0.1/tcp/4001/', '/ip4/127.0.0.1/tcp/4001/p2p/12D3KooWabc'),
    ...all('/ip4/0.0.0.0/tcp/4001', '4001', ':4001', '*:4001'),
    ...all('/ip4/127.0.0.1/tcp/0', '127.0.0.1'),
    ...all('/ip6/::1/tcp/4001', '[::1]:4001'),
  ])('to listen on may be %j', (typed, address) => expect(parseListenAddress(typed)).toBe(address))

  test('to announce may have a name', () => {
    expect(parseAnnouncedAddress('nas.example.org:4001')).toBe('/dns4/nas.example.org/tcp/4001')
  })

  test.each(['', '127.0.0.1:70000', '127.0.1:4001', '::1:4001', 'nas:4001'])(
    '%j cannot be listened on',
    (typed) => {
      expect(() => parseListenAddress(typed)).toThrow(/write it like/)
    },
  )

  test.each(['4001', 'nas.example.org', '300.0.0.1:4001'])('%j cannot be announced', (typed) => {
    expect(() => parseAnnouncedAddress(typed)).toThrow(/write it like/)
  })
})

describe('an invitation', async () => {
  const fields = {
    storeId: 'ab'.repeat(16),
    inviterId: peerIdFromPrivateKey(await generateKeyPair('Ed25519')).toString(),
    addresses: ['/ip4/127.0.0.1/tcp/4001'],
    // In base64 this has runs of hyphens.
    secret: Uint8Array.from(Buffer.concat([randomBytes(7), Buffer.from('-'.repeat(12), 'base64url')])),
  }
  const invite = formatInvitation(fields)
  const wrapped = (lineEnd) => invite.replace(/.{30}/g, `$&${lineEnd}`)

  test.each([
    [
      'in its whole message',
      `On the new laptop, run:\n\nrwmesh join ${invite} --name NAME\n\nIt lets in one laptop.`,
    ],
    ['in a quoted reply', `> > rwmesh join ${wrapped('\r\n> > ')} --name NAME`],
    ['as quoted-printable', wrapped('=\r\n')],
    ['with the line ends of a shell', wrapped('\\\n')],
    ['with a capital and em dashes', `R${invite.slice(1).replaceAll('--', '—')}`],
    ['with en dashes', invite.replaceAll('--', '–')],
    ['with hyphens that do not break', invite.replaceAll('-', '\u2011')],
    ['after a copy that was cut', `${invite.slice(0, 50)}… ${invite}`],
  ])('is found %s', (_, text) => expect(parseInvitation(text)).toEqual(parseInvitation(invite)))

  test('is refused if any one of its lines is lost', () => {
    const lines = wrapped('\n').trim().split('\n')
    for (let lost = 1; lost < lines.length; lost++)
      expect(() => parseInvitation(lines.toSpliced(lost, 1).join('\n'))).toThrow(/cut short/)
  })
})
