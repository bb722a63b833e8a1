// Kills real nodes while their folders change: node test/sync/kills.js [KILLS] [SEED]
// Each file has one writer, so the end state is known exactly: no conflict copy, and nothing brought back.
import { deepStrictEqual } from 'node:assert'
import { execFile } from 'node:child_process'
import * as fs from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { Chance } from '../simulator/chance.js'

const [kills = 40, seed = 1] = process.argv.slice(2).map(Number)
const BIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
const NAMES = ['peer1', 'peer2', 'peer3']

const random = new Chance(seed)
const scratch = fs.mkdtempSync(join(tmpdir(), 'rwmesh-kills-'))
const rwmesh = (...args) => promisify(execFile)(process.execPath, [BIN, ...args], { cwd: scratch })
const mesh = (verb, ...args) => rwmesh('mesh', verb, '--dir', 'mesh', ...args)
const sync = (name, ...args) => rwmesh('sync', ...args, '--home', join('mesh', name))
const expected = new Map()
let edits = 0

function edit() {
  const name = random.pick(NAMES)
  const freshPath = () => join(name, `dir${random.below(3)}`, `file${edits}`)
  const old = random.pick([...expected.keys()].filter((path) => path.startsWith(name)))
  const at = (path) => join(scratch, name, path)
  const presence = old ? random.below(10) : 0
  const path = presence < 3 || presence === 9 ? freshPath() : old
  fs.mkdirSync(dirname(at(path)), { recursive: true })
  if (presence < 7) {
    expected.set(path, `edit ${edits} `.repeat(random.pick([1, 1, 30_000])))
    fs.writeFileSync(at(path), expected.get(path))
  } else {
    if (presence === 9) expected.set(path, expected.get(old))
    if (presence === 9) fs.renameSync(at(old), at(path))
    else fs.rmSync(at(old))
    expected.delete(old)
  }
  edits++
}

function filesOf(name) {
  const folder = join(scratch, name)
  const isFile = (path) => path.startsWith('peer') && fs.statSync(join(folder, path)).isFile()
  const paths = fs.readdirSync(folder, { recursive: true }).filter(isFile)
  return new Map(paths.map((path) => [path, fs.readFileSync(join(folder, path), 'utf8')]))
}

try {
  await mesh('up', '--code', '1,2,2,3')
  await mesh('stop', 'client')
  for (const name of NAMES) {
    fs.mkdirSync(join(scratch, name))
    fs.writeFileSync(join(scratch, name, 'keep'), 'so that no folder is ever empty')
    await sync(name, 'add', name)
  }
  const editor = setInterval(edit, 60)
  try {
    for (let count = 0; count < kills; count++) {
      await sleep(1000 + random.below(2000))
      const victim = random.pick(NAMES)
      await mesh('kill', victim)
      await mesh('start', victim)
    }
  } finally {
    clearInterval(editor)
  }
  for (const name of NAMES) await sync(name, name, '--once').catch(() => {})
  for (const name of NAMES) await sync(name, name, '--once')
  for (const name of NAMES) {
    const files = filesOf(name)
    const wrong = [...new Set([...files.keys(), ...expected.keys()])].filter(
      (path) => files.get(path) !== expected.get(path),
    )
    deepStrictEqual(
      wrong,
      [],
      `${name} differs at ${wrong.map((path) => `${path} (${files.has(path) ? 'there' : 'absent'})`)}`,
    )
  }
  console.log(
    `${kills} kills, ${edits} edits: all folders hold exactly the ${expected.size} files that they should`,
  )
} finally {
  await mesh('down')
  fs.rmSync(scratch, { recursive: true })
}
