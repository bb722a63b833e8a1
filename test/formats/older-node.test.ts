// An upgrade replaces the command and leaves its node running, so each release meets a node of the other.
import { execFile } from 'node:child_process'
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { BIN, editJson, expectFailure, filesUnder, json, readJson, useFolder } from '../cli/support.ts'
import { buildRelease, hasRelease, RELEASE } from './release.js'

const folder = useFolder()
const dir = join(folder, 'mesh')
const home = join(dir, 'client')
const endpointFile = join(home, 'run', 'endpoint.json')

const runner =
  (bin) =>
  (...args) =>
    new Promise((resolve) => {
      execFile(process.execPath, [bin, ...args, '--home', home], (error, stdout, stderr) =>
        resolve({ code: error ? error.code : 0, stdout, stderr }),
      )
    })
const newer = runner(BIN)

/** As on Windows, or from another container: no signal reaches the node, so only the control socket can stop it. */
async function expectStopsBySocket(command) {
  editJson(endpointFile, { pidNamespace: 'another' })
  const { code, stdout } = await command('stop', '--json')
  expect([code, JSON.parse(stdout)]).toEqual([0, { home, wasRunning: true }])
}

describe.runIf(hasRelease)(`beside ${RELEASE}`, () => {
  let older
  beforeAll(async () => {
    older = runner(buildRelease(join(folder, 'release')))
    expect(await older('mesh', 'up', '--dir', dir, '--code', '1,1,1,1')).toMatchObject({ code: 0 })
  })
  afterAll(() => newer('mesh', 'down', '--dir', dir))

  test('a command explains an older node, and leaves it running', async () => {
    const { pid } = readJson(endpointFile)
    const explanation = new RegExp(`pid ${pid}\\) runs a release older than this command.*"rwmesh stop"`)
    for (const args of [
      ['status'],
      ['put', BIN, 'a'],
      ['config', '--upload-limit', '1M'],
      ['run', '--detach'],
    ])
      expectFailure(await newer(...args), 1, explanation)
    expect(await newer('doctor')).toMatchObject({ code: 1, stdout: expect.stringMatching(explanation) })
    expect(await older('ls')).toMatchObject({ code: 0, stdout: '' })
    expect(readJson(endpointFile).pid).toBe(pid)
  })

  test('mesh commands explain older members, and status still shows them', async () => {
    const explanation = /run another release than this command.*"rwmesh mesh down"/
    for (const args of [['up'], ['start', 'peer1'], ['heal'], ['damage', 'peer1', 'a']])
      expectFailure(await newer('mesh', ...args, '--dir', dir), 1, explanation)
    const { code, stdout, stderr } = await newer('mesh', 'status', '--dir', dir, '--json')
    expect([code, JSON.parse(stderr).warning]).toEqual([0, expect.stringMatching(explanation)])
    expect(JSON.parse(stdout).peers).toMatchObject(Array(2).fill({ up: true, otherRelease: true }))
  })

  test('a command stops an older node, and the advice that it gave then works', async () => {
    await expectStopsBySocket(newer)
    for (const verb of ['down', 'up'])
      expect(await newer('mesh', verb, '--dir', dir)).toMatchObject({ code: 0, stderr: '' })
    expect(await newer('status')).toMatchObject({ code: 0, stderr: '' })
  })

  test('an older command is told of a newer node, and stops it', async () => {
    expectFailure(await older('status'), 1, /runs a release newer than this command.*"rwmesh stop"/)
    await expectStopsBySocket(older)
  })

  test("`lock` seals an older release's sync state, and sync goes on from it", async () => {
    const team = join(folder, 'team-folder')
    for (const path of ['personnel/salaries', 'shredded-memo', 'deleted-later', 'edited-later']) {
      mkdirSync(dirname(join(team, path)), { recursive: true })
      writeFileSync(join(team, path), path)
    }
    await older('run', '--detach')
    await older('sync', team, '--once', '--prefix', 'team')
    rmSync(join(team, 'shredded-memo'))
    expect(await older('sync', team, '--once', '--exclude', 'personnel')).toMatchObject({ code: 0 })
    await older('stop')
    const names = ['team-folder', 'personnel', 'salaries', 'shredded', 'edited-later']
    const shown = () =>
      names.filter((name) => filesUnder(home).some((file) => readFileSync(file).includes(name)))
    expect(shown()).toEqual(names)

    const options = { env: { RWMESH_PASSPHRASE: 'four plain words here' } }
    await json(['lock', '--home', home], options)
    expect(shown()).toEqual([])
    rmSync(join(team, 'deleted-later'))
    writeFileSync(join(team, 'edited-later'), 'edited')
    const report = await json(['sync', team, '--once', '--home', home], options)
    expect(report).toMatchObject({ prefix: 'team', exclude: ['personnel'], conflictCount: 0 })
    expect(report).toMatchObject({ uploaded: 1, deletedInStore: 1, downloaded: 0 })
    expect(shown()).toEqual([])
  })
})
