import { execFile } from 'node:child_process'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, onTestFinished, test } from 'vitest'
import { SCRIPT } from './script.js'
import { openSolo, sourceOf } from './solo.js'

const VICTIM = fileURLToPath(new URL('victim.js', import.meta.url))

function runVictim(directory, fatalStep) {
  return new Promise((resolve) => {
    execFile(process.execPath, [VICTIM, directory, String(fatalStep)], (error, stdout, stderr) => {
      resolve({
        survived: !error,
        stderr,
        acknowledged: stdout.split('acknowledged').length - 1,
        step: /before (\w+)/.exec(stdout)?.[1],
      })
    })
  })
}

const bytesOf = async (store, name, options?) => Buffer.from(await (await store.get(name, options)).bytes())

async function holdings(store) {
  const holds = {}
  for await (const { name } of store.list()) holds[name] = await bytesOf(store, name)
  return holds
}

test('the real disk store, killed before each of its write steps, reopens with one whole version', async () => {
  const root = await mkdtemp(join(tmpdir(), 'rwmesh-crash-'))
  onTestFinished(() => rm(root, { recursive: true, force: true }))
  const killedBefore = []

  for (let fatalStep = 1; ; fatalStep++) {
    const directory = join(root, String(fatalStep))
    const { survived, stderr, acknowledged, step } = await runVictim(directory, fatalStep)
    expect(stderr).toBe('')
    const { store, close } = await openSolo(directory)
    try {
      const holds = await holdings(store)
      const allowed = [
        SCRIPT[acknowledged - 1]?.holds ?? {},
        ...SCRIPT.slice(acknowledged, acknowledged + 1).map((next) => next.holds),
      ]
      expect(allowed, `step ${fatalStep}`).toContainEqual(holds)

      // Another write folds in whatever the crash interrupted; the history must survive that too.
      for (const [name, bytes] of Object.entries(holds)) {
        await store.patch(name, sourceOf(Buffer.from('!')), { offset: bytes.length })
        expect(await bytesOf(store, name)).toEqual(Buffer.concat([bytes, Buffer.from('!')]))
      }
      for (let version = 1; holds.a && version <= Math.min(acknowledged, 5); version++) {
        expect(await bytesOf(store, 'a', { version })).toEqual(SCRIPT[version - 1].holds.a)
      }
      expect(await store.scrub()).toMatchObject({ healthy: true })
    } finally {
      await close()
    }
    if (survived) break
    killedBefore.push(step)
  }
  expect(new Set(killedBefore)).toEqual(new Set(['commit', 'write', 'truncate', 'flush']))
  console.info(`killed before each of ${killedBefore.length} write steps`)
}, 600_000)
