import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import * as fs from 'node:fs'
import { connect, createServer } from 'node:net'
import { dirname, join } from 'node:path'
import { beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import {
  BIN,
  editJson,
  eventually,
  expectFailure,
  filesUnder,
  isPosix,
  occupy,
  readJson,
  useMesh,
} from './support.ts'

// The homes' paths are too long for a socket address, so every test here also covers that.
const { home, mesh, statusOf, run, start, ask, put, path } = useMesh(
  '1,1,1,1',
  'long name '.repeat(12).trim(),
)
const big = randomBytes(24 * 1024 * 1024)
const endpointFile = (root = home('client')) => join(root, 'run', 'endpoint.json')
const listenOf = (name: string) => readJson(join(home(name), 'settings.json')).listen
const clientPid = async () => (await statusOf('client')).pid

/** Puts a relay before the client's node that passes the start of each reply and holds the rest back. */
async function stallDownloads() {
  const { socket } = readJson(endpointFile())
  const sockets = []
  const server = createServer((command) => {
    const node = connect(socket)
    sockets.push(command, node)
    for (const each of [command, node]) each.on('error', () => {})
    command.pipe(node)
    node.on('data', (data) => node.bytesRead < big.length / 8 && command.write(data))
  })
  await once(server.listen(path('relay')), 'listening')
  editJson(endpointFile(), { socket: path('relay') })
  const cut = () => {
    for (const each of sockets) each.destroy()
  }
  onTestFinished(async () => {
    editJson(endpointFile(), { socket })
    cut()
    await once(server.close(), 'close')
  })
  return { cut }
}

beforeAll(() => put('big', big))

describe('with no node running', () => {
  beforeEach(() => ask(['stop']))

  test('commands at once share one node, and leave nothing running', async () => {
    const getting = start(['get', 'big'])
    const putting = start(['put', '-', 'copy', '--json'])
    getting.child.stdout.pipe(putting.child.stdin)
    const results = await Promise.all([getting.done, putting.done, run(['ls'])])
    expect(results.map(({ code, stderr }) => [code, stderr])).toEqual(Array(3).fill([0, '']))
    expect(await clientPid()).toBeNull()
    expect(fs.existsSync(dirname(readJson(endpointFile()).socket))).toBe(false)
    expect((await run(['get', 'copy', '--home', home('peer1')])).bytes.equals(big)).toBe(true)
  })

  test('a node that was started for a command ends when that is killed', async () => {
    const { child } = start(['put', '-', 'never'])
    await eventually(async () => expect(await clientPid()).not.toBeNull())
    child.kill('SIGKILL')
    await eventually(async () => expect(await clientPid()).toBeNull())
  })

  test.runIf(isPosix).each(['SIGINT', 'SIGTERM'])(
    'run serves alone, and ends cleanly on %s',
    async (signal) => {
      const { child, done, printed } = start(['run'])
      await eventually(() => expect(printed()).toContain(`pid ${child.pid}`))
      expect(await ask(['stat', 'big'])).toMatchObject({ size: big.length })
      if (signal === 'SIGINT') expectFailure(await run(['run']), 1, /already running/)
      child.kill(signal)
      expect(await done).toMatchObject({ code: 0, stderr: '' })
    },
  )

  test('--listen is remembered with the port that it was given', async () => {
    const { listen, pid } = await ask(['run', '--detach', '--listen', '/ip4/127.0.0.1/tcp/0'])
    expect(listen).toMatch(/^\/ip4\/127\.0\.0\.1\/tcp\/[1-9]/)
    expect(listenOf('client')).toBe(listen)
    expect(await ask(['run', '--detach'])).toMatchObject({ listen, pid })
    expectFailure(await run(['run', '--detach', '--listen', listenOf('peer1')]), 2, /already listens/)
    expect(await ask(['stop'])).toMatchObject({ wasRunning: true })
  })

  test('a port in use is one line, and is not remembered', async () => {
    const before = listenOf('client')
    const server = await occupy('/0')
    onTestFinished(() => void server.close())
    const { port } = server.address()
    const result = await run(['run', '--detach', '--listen', `/ip4/127.0.0.1/tcp/${port}`])
    expectFailure(result, 1, new RegExp(`${port}.*in use`))
    expect(listenOf('client')).toBe(before)
  })

  test('a pid that has passed to another process is never signalled', async () => {
    const bystander = spawn(process.execPath, ['-e', 'process.stdin.pipe(process.stdout)'])
    onTestFinished(() => void bystander.kill())
    await ask(['run', '--detach'])
    await mesh('kill', 'client')
    editJson(endpointFile(), { pid: bystander.pid })
    fs.writeFileSync(join(home('client'), 'run', `${bystander.pid}.lock`), '')
    await mesh('kill', 'client')
    expect(await ask(['stop'])).toMatchObject({ wasRunning: false })
    bystander.stdin.write('still here')
    expect(String(await once(bystander.stdout, 'data'))).toBe('still here')
  })

  test.runIf(isPosix)('a zombie is not a running node', async () => {
    // `sleep` takes the shell's place as the parent, and never collects its child.
    const script = '"$0" "$1" run --home "$2" & exec sleep 300'
    const parent = spawn('sh', ['-c', script, process.execPath, BIN, home('client')])
    onTestFinished(() => void parent.kill())
    await once(parent.stdout, 'data')
    const pid = await clientPid()
    await mesh('kill', 'client')
    expect(process.kill(pid, 0)).toBe(true)
    expect(await clientPid()).toBeNull()
  })
})

describe('with a node running', () => {
  beforeEach(() => mesh('start', 'client'))

  test.runIf(isPosix)('only the owner can reach the home and the socket', () => {
    const { socket } = readJson(endpointFile())
    const secrets = ['', 'identity.key', 'settings.json', 'node.log', 'run', 'run/endpoint.json']
    const paths = [...secrets.map((name) => join(home('client'), name)), socket, dirname(socket)]
    expect(paths.filter((each) => fs.statSync(each).mode & 0o077)).toEqual([])
  })

  test("a copy of the home is not taken for the original's node", async () => {
    const pid = await clientPid()
    fs.cpSync(home('client'), path('copied'), { recursive: true })
    expect(await ask(['stop', '--home', path('copied')])).toMatchObject({ wasRunning: false })
    expect(await statusOf('client')).toMatchObject({ pid, up: true })
  })

  test('a node that dies in mid-write is exit 6, and its stale socket stops nobody', async () => {
    const { child, done } = start(['put', '-', 'doubtful'])
    await new Promise((resolve) => child.stdin.write(big, resolve))
    const { pid, socket } = readJson(endpointFile())
    process.kill(pid, 'SIGKILL')
    expectFailure(await done, 6, /may still take effect.*went away/)
    expectFailure(await run(['stat', 'doubtful']), 3, /"doubtful"/)
    expect(fs.existsSync(socket)).toBe(false)
  })

  test.runIf(isPosix).each(['Ctrl-C', 'the loss of the node'])(
    'a download that is cut short by %s leaves its target as it was',
    async (cause) => {
      const folder = fs.mkdtempSync(path('target-'))
      fs.writeFileSync(join(folder, 'file'), 'precious')
      const relay = await stallDownloads()
      const { child, done } = start(['get', 'big', join(folder, 'file')])
      const sizes = () => filesUnder(folder).map((file) => fs.statSync(file).size)
      await eventually(() => expect(Math.max(...sizes())).toBeGreaterThan('precious'.length))

      if (cause === 'Ctrl-C') child.kill('SIGINT')
      else relay.cut()
      expect((await done).stderr).toMatch(cause === 'Ctrl-C' ? /interrupted/ : /went away/)
      // Beside it lies the part from which the same command goes on.
      expect(fs.readdirSync(folder).sort()).toEqual([expect.stringMatching(/^\.rwmesh-.*\.tmp$/), 'file'])
      expect(fs.readFileSync(join(folder, 'file'), 'utf8')).toBe('precious')
    },
  )
})
