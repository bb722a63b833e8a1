import * as fs from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { TargetTree } from '../../cli/files/target-tree.ts'
import { exfat, useTeams } from './support.ts'

describe.runIf(exfat)('on exFAT, by "npm run test:caseless"', () => {
  const world = useTeams()

  /** `a` is on an ordinary disk. */
  async function mixedTeam(tree) {
    const team = await world.team()
    team.a.directory = fs.mkdtempSync(join(world.scratch, 'ordinary-'))
    team.a.write(tree)
    await team.a.once()
    return team
  }

  test('what the disk cannot have is named, and nothing changes for the others', async () => {
    const tree = { 'a:b.txt': '1', 'aux.c': '2', Twin: '3', twin: '3', link: '-> aux.c' }
    const { a, b, objects } = await mixedTeam(tree)
    const before = await objects()
    await b.once()
    const { skipped, warnings } = await b.once({ verify: true })
    expect(warnings).toEqual(['the link "link" is left out here: this disk cannot have links'])
    expect(skipped.map(({ reason }) => reason).sort()).toEqual([
      'this disk cannot have a file called "a:b.txt": the name has the character :',
      expect.stringMatching(/cannot tell "twin" from "twin"/i),
    ])
    await a.once()
    expect([a.tree(), await objects(), b.tree()['aux.c']]).toEqual([tree, before, '2'])
  })

  test('a rename that changes only case goes both ways, and a new file is not executable', async () => {
    const { a, b, settle } = await mixedTeam({ one: '1', two: '22' })
    await b.once()
    a.rename('one', 'ONE')
    b.rename('two', 'Two')
    b.write({ three: '333' })
    expect(await settle()).toEqual({ ONE: '1', Two: '22', three: '333' })
    expect(a.stat('three').mode & 0o111).toBe(0)
  })

  test('get -r gives the same reason for a name', async () => {
    const { claims } = await TargetTree.open(join(exfat, 'got'), '', [])
    expect([claims.claim('a:b.txt'), claims.claim('aux.c')]).toEqual([
      expect.stringMatching(/character :/),
      undefined,
    ])
  })
})
