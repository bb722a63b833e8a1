import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { beforeAll, describe, expect, test } from 'vitest'
import { isPosix, useMesh } from './support.ts'

const { run, ask, put, path, home, mesh } = useMesh('1,1,1,1')
const TIME = 1_500_000_000

/** Each entry's kind, its permissions for others, and for a file its executable bit and time. */
function describeTree(root) {
  const describeOne = (name) => {
    const stats = fs.lstatSync(path(root, name))
    if (stats.isSymbolicLink()) return `-> ${fs.readlinkSync(path(root, name))}`
    const access = stats.mode & 0o077 ? 'open' : 'private'
    return stats.isDirectory()
      ? `${access} folder`
      : `${access} ${stats.mode & 0o100} ${stats.mtimeMs} ${stats.size}`
  }
  const names = fs.readdirSync(path(root), { recursive: true }).filter((name) => !name.startsWith('.rwmesh'))
  return Object.fromEntries(names.map((name) => [name, describeOne(name)]))
}

describe.runIf(isPosix)('a synced folder', () => {
  beforeAll(async () => {
    for (const folder of ['team/hr/empty', 'team/vault', 'outside'])
      fs.mkdirSync(path(folder), { recursive: true })
    const files = { note: 0o644, script: 0o755, key: 0o600, 'hr/memo': 0o644, sparse: 0o644 }
    for (const [name, mode] of Object.entries(files)) {
      fs.writeFileSync(path('team', name), randomBytes(name === 'key' ? 300_000 : 4), { mode })
      if (name === 'sparse') fs.truncateSync(path('team', name), 4_000_000)
      fs.utimesSync(path('team', name), TIME, TIME)
    }
    for (const folder of ['hr', 'vault']) fs.chmodSync(path('team', folder), 0o700)
    fs.symlinkSync('note', path('team/link'))
    fs.symlinkSync(path('outside'), path('team/door'))
    await ask(['sync', 'team', '--once', '--prefix', 'team'])
  })

  function expectCopy(root) {
    expect(describeTree(root)).toEqual(describeTree('team'))
    expect(fs.readFileSync(path(root, 'sparse')).equals(fs.readFileSync(path('team/sparse')))).toBe(true)
    expect(fs.statSync(path(root, 'sparse')).blocks).toBeLessThan(
      fs.statSync(path('team/sparse')).blocks + 64,
    )
  }

  test('comes out of get -r as it went in, also over an open copy', async () => {
    await ask(['get', '-r', 'team', 'copy'])
    expectCopy('copy')
    for (const name of ['hr', 'key', 'note']) fs.chmodSync(path('copy', name), 0o755)
    await ask(['get', '-r', 'team', 'copy'])
    expectCopy('copy')
  })

  test('keeps a private sub-folder closed, whether or not its target is there', async () => {
    await ask(['get', '-r', 'team/hr', 'made'])
    expect(fs.statSync(path('made')).mode & 0o777).toBe(0o700)
    fs.mkdirSync(path('there'), 0o755)
    await ask(['get', '-r', 'team/hr', 'there'])
    expect(describeTree('there')).toEqual({ empty: 'private folder', memo: `private 0 ${TIME * 1000} 4` })
  })

  test('gives get a file or an empty folder as it is, and never a link to write through', async () => {
    fs.mkdirSync(path('single'))
    const names = ['key', 'script', 'vault']
    await Promise.all(names.map((name) => ask(['get', `team/${name}`, `single/${name}`])))
    const whole = describeTree('team')
    expect(describeTree('single')).toEqual(Object.fromEntries(names.map((name) => [name, whole[name]])))
    expect((await run(['get', 'team/door', 'door'])).stderr).toMatch(
      /holds its target; get -r makes the link/,
    )
    expect(fs.readFileSync(path('door'), 'utf8')).toBe(path('outside'))
  })

  test('leads neither get -r nor recover through one of its links, and comes out of recover as it went in', async () => {
    await put('team/door/planted', 'text')
    for (const target of ['fresh', 'copy']) expect((await run(['get', '-r', 'team', target])).code).toBe(1)
    await mesh('stop', 'peer1')
    const { code, stderr } = await run(['recover', 'recovered', home('peer1')])
    expect([code, stderr]).toEqual([
      0,
      expect.stringMatching(/"team\/door\/planted" goes to rwmesh-recovered-1/),
    ])
    expectCopy('recovered/team')
    expect(fs.readdirSync(path('outside'))).toEqual([])
  })
})
