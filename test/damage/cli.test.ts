import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { eventually, isPosix, useMesh } from '../cli/support.ts'
import { damage } from './damage.js'

const content = randomBytes(200_000)

/** Zeroes the older of LMDB's two meta pages, so that every row can still be salvaged. */
function zeroOlderHeader(path: string) {
  const bytes = fs.readFileSync(path)
  const pageBytes = bytes.readUInt32LE(48)
  const older = bytes.readUInt32LE(152) < bytes.readUInt32LE(pageBytes + 152) ? 0 : pageBytes
  fs.writeFileSync(path, bytes.fill(0, older, older + pageBytes))
}

test.skipIf(!isPosix)(
  'a node heals, or says what to do, after seeded damage to a file of its home',
  async () => {
    const results = await damage([0, 23, 29, 46, 55])
    expect(results.filter(({ error }) => error)).toEqual([])
    expect(new Set(results.map(({ outcome }) => outcome))).toEqual(new Set(['healed', 'rebuilt', 'advised']))
  },
)

describe('a team of three', () => {
  const { home, mesh, run, ask, put, path } = useMesh('1,2,2,3')
  const inStore = (member: string, name: string) => join(home(member), 'store', name)

  test('a damaged database is named, and what it leaves behind is freed after the rebuild', async () => {
    await put('large', content)
    await ask(['scrub', '--repair'])
    await mesh('stop', 'peer3')
    const before = fs.readdirSync(inStore('peer3', 'files'))
    fs.truncateSync(inStore('peer3', 'rows.mdb'), 8192)
    await mesh('start', 'peer3')
    await ask(['scrub', '--repair'])
    const { stdout } = await run(['doctor', '--home', home('peer3')])
    expect(stdout).toMatch(/warning +disk .*peer3.store.rows\.mdb is damaged/)
    expect(fs.readFileSync(join(home('peer3'), 'node.log'), 'utf8')).toMatch(/"file":"rows\.mdb".*is damaged/)
    await eventually(() => expect(fs.readdirSync(inStore('peer3', 'set-aside'))).toEqual([]))
    const after = fs.readdirSync(inStore('peer3', 'files'))
    expect([before.length, after.length, before.includes(after[0])]).toEqual([1, 1, false])
  })

  test.skipIf(!isPosix)('a node whose run folder is deleted can be reached again', async () => {
    const pidOf = async () => (await ask(['run', '--detach', '--home', home('peer1')])).pid
    const pid = await pidOf()
    fs.rmSync(join(home('peer1'), 'run'), { recursive: true })
    await eventually(() => expect(fs.existsSync(join(home('peer1'), 'run', 'endpoint.json'))).toBe(true))
    expect(await pidOf()).toBe(pid)
  })

  test('recover goes round a bad home, and with too few good ones reads what is left and says so', async () => {
    await mesh('down')
    const recover = async (out: string, ...members: string[]) => {
      const result = await run(['recover', out, ...members.map(home)])
      expect(fs.readFileSync(path(out, 'large')).equals(content)).toBe(true)
      return result
    }
    zeroOlderHeader(inStore('peer1', 'rows.mdb'))
    fs.rmSync(inStore('peer2', 'manifest.json'))
    fs.rmSync(join(home('client'), 'identity.key'))
    const round = await recover('round', 'client', 'peer1', 'peer2', 'peer3')
    expect(round.stderr).toMatch(
      /left out .*client.*identity\.key, is missing.*\n.*left out .*peer1.*rows\.mdb is damaged/,
    )
    expect(round.code).toBe(0)

    const short = await recover('short', 'peer1', 'peer2')
    expect(short.stderr).toMatch(
      /too few homes are whole, so this reads what is left of .*peer1.*rows\.mdb is damaged/,
    )
    expect(short.stderr).toMatch(/objects may be missing or old/)
    expect(short.code).toBe(7)
  })
})
