// Ann and Carl are on Windows, and Bob on Linux. run.js starts this in a network that has loopback alone.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { run } from '../tools.js'
import { startMachines } from './machines.js'

const MAX_WAIT_MS = 90_000
const LISTEN = ['--listen', '/ip4/127.0.0.1/tcp/0']

const [scratch] = process.argv.slice(2)
run('ip', ['link', 'set', 'lo', 'up'])
const { wine, windowsNode, onWindows, onLinux, unixPath, stopWindows } = await startMachines(scratch)
const [ann, bob, carl] = [onWindows("C:\\Ann's home & 100%"), onLinux('bob'), onWindows('C:\\Carl é')]
const annFile = (name) => unixPath(`C:\\Team\\${name}`)
const bobFile = (name) => join(scratch, 'Team', name)
const text = (path) => fs.readFileSync(path, 'utf8')

let isInterrupted = false
process.on('SIGINT', () => {
  isInterrupted = true
})

async function step(title, work) {
  assert(!isInterrupted, 'interrupted')
  const startMs = performance.now()
  await work()
  console.log(`ok  ${title} (${Math.round((performance.now() - startMs) / 1000)} s)`)
}

async function eventually(check) {
  for (const endMs = performance.now() + MAX_WAIT_MS; ; await sleep(250)) {
    try {
      return await check()
    } catch (error) {
      if (isInterrupted || performance.now() > endMs) throw error
    }
  }
}

const arrives = (path, content) => eventually(() => assert.equal(text(path), content))
const annStatus = async () => (await ann.ask('sync', 'status'))[0]
const versions = async () =>
  Object.fromEntries((await bob.ask('ls', 'Team')).map(({ name, version }) => [name, version]))

/** Runs code in a Windows program whose current folder is Ann's synced one. */
async function annDoes(script) {
  const { code, stderr } = await windowsNode(`process.chdir('C:/Team'); ${script}`).done
  assert.equal(code, 0, stderr)
}

/** Has a Windows program keep a file open, with `flags`, while `work` runs. */
async function whileHeld(path, flags, work) {
  const signal = unixPath('C:\\holding')
  const holder =
    windowsNode(`fs.openSync(${JSON.stringify(path)}, ${flags}); fs.writeFileSync('C:/holding', '')
    setInterval(() => fs.existsSync('C:/holding') || process.exit(), 50)`)
  await arrives(signal, '')
  await work()
  fs.rmSync(signal)
  await holder.done
}

async function play() {
  await step('init and run on Windows', async () => {
    await ann.ask('init', '--name', 'ann', '--code', '1,1,2,2', ...LISTEN)
    await ann.ask('run', '--detach')
    assert.match((await ann.run('run')).stderr, /already running/)
  })

  await step('join from Linux, and from Windows', async () => {
    await bob.ask('join', (await ann.ask('invite')).invite, '--name', 'bob', ...LISTEN)
    await bob.ask('run', '--detach')
    await carl.ask('join', (await bob.ask('invite')).invite, '--name', 'carl', ...LISTEN)
    assert.deepEqual((await bob.ask('members')).map(({ name }) => name).sort(), ['ann', 'bob', 'carl'])
  })

  await step('put and get, between the two systems', async () => {
    const content = randomBytes(3 * 2 ** 20)
    fs.mkdirSync(unixPath('C:\\in\\sub'), { recursive: true })
    fs.writeFileSync(unixPath('C:\\in\\sub\\é.bin'), content)
    await ann.ask('put', '-r', 'C:\\in', 'docs')
    await bob.ask('get', 'docs/sub/é.bin', 'got')
    await ann.ask('get', '-r', 'docs', 'C:\\out')
    for (const path of [join(scratch, 'got'), unixPath('C:\\out\\sub\\é.bin')])
      assert(content.equals(fs.readFileSync(path)), `${path} differs`)
  })

  await step('get leaves a file that is open as it is, and replaces it once it is free', async () => {
    fs.writeFileSync(unixPath('C:\\open'), 'old')
    const get = ['get', 'docs/sub/é.bin', 'C:\\open']
    await whileHeld('C:\\open', 0, async () => assert.match((await ann.run(...get)).stderr, /has it open/))
    assert.equal(text(unixPath('C:\\open')), 'old')
    await ann.ask(...get)
    assert.equal(fs.statSync(unixPath('C:\\open')).size, 3 * 2 ** 20)
  })

  await step('live sync from Linux to Windows', async () => {
    for (const folder of [annFile(''), bobFile('sub')]) fs.mkdirSync(folder, { recursive: true })
    await bob.ask('sync', 'add', bobFile(''), '--prefix', 'Team')
    await ann.ask('sync', 'add', 'C:\\Team', '--prefix', 'Team')
    for (const name of ['a:b.txt', 'nul', 'old', 'sub/notes.txt']) fs.writeFileSync(bobFile(name), name)
    fs.writeFileSync(bobFile('script'), 'one', { mode: 0o700 })
    fs.symlinkSync('sub/notes.txt', bobFile('link'))
    for (const name of ['old', 'sub/notes.txt']) await arrives(annFile(name), name)
    await arrives(annFile('script'), 'one')
    await eventually(async () => {
      const { skipped, waiting } = await annStatus()
      assert.deepEqual(waiting, [])
      assert.match(JSON.stringify(skipped), /"a:b.txt".*the character :.*"nul".*device/)
    })
  })

  await step('live sync from Windows to Linux, which alters nothing else there', async () => {
    const before = await versions()
    await annDoes(`fs.writeFileSync('script', 'two'); fs.renameSync('sub', 'moved'); fs.rmSync('old')`)
    await arrives(bobFile('script'), 'two')
    await arrives(bobFile('moved/notes.txt'), 'sub/notes.txt')
    await eventually(() => assert(!fs.existsSync(bobFile('old')) && !fs.existsSync(bobFile('sub'))))
    assert.equal(fs.statSync(bobFile('script')).mode & 0o777, 0o700)
    assert.equal(fs.readlinkSync(bobFile('link')), 'sub/notes.txt')
    const after = await versions()
    for (const name of ['Team/a:b.txt', 'Team/nul', 'Team/link'])
      assert.deepEqual([name, before[name], after[name]], [name, 1, 1])
  })

  await step('a synced file that a program has locked is replaced once it is free', async () => {
    // libuv's UV_FS_O_EXLOCK, which shares the file with nobody.
    await whileHeld('C:\\Team\\script', 0x10000000, async () => {
      fs.writeFileSync(bobFile('script'), 'three')
      await eventually(async () => assert.match(JSON.stringify(await annStatus()), /has it open/))
    })
    await arrives(annFile('script'), 'three')
  })

  await step('ui and doctor', async () => {
    const response = await fetch((await ann.ask('ui')).url)
    assert.equal(response.status, 200)
    assert.match(await response.text(), /<title>rwmesh/)
    assert.equal((await ann.ask('doctor')).healthy, true)
  })

  await step('a node that is killed starts again, with all that it held', async () => {
    await annDoes(`process.kill(${(await ann.ask('run', '--detach')).pid})`)
    await ann.ask('run', '--detach')
    await eventually(async () => assert.deepEqual((await annStatus()).waiting, []))
    assert.doesNotMatch(JSON.stringify(await annStatus()), /started over/)
    await ann.ask('scrub')
  })

  await step('stop, which the node does by itself and not by force', async () => {
    assert.equal((await ann.ask('stop')).wasRunning, true)
    assert.match(text(unixPath("C:\\Ann's home & 100%\\node.log")), /the node stopped.*\n$/)
    assert.equal((await ann.ask('stop')).wasRunning, false)
  })

  await step('autostart starts the node, and so does its script, which then ends', async () => {
    const { file } = await ann.ask('autostart')
    assert.equal((await ann.ask('stop')).wasRunning, true)
    fs.writeFileSync(bobFile('later'), 'while Ann was away')
    assert.equal((await wine('cmd', '/c', file).done).code, 0)
    await arrives(annFile('later'), 'while Ann was away')
    await ann.ask('autostart', '--remove')
    assert(!fs.existsSync(unixPath(file)))
    await ann.ask('sync', 'remove', 'C:\\Team')
    await ann.ask('stop')
  })
}

try {
  await play()
  console.log('all passed')
} finally {
  await Promise.all([bob.run('stop'), stopWindows()])
}
