import { type SpawnOptions, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync, readdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { afterAll, beforeAll, expect, vi } from 'vitest'

export const BIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
export const isPosix = process.platform !== 'win32'

type Options = SpawnOptions & { input?: string | Uint8Array; nodeArgs?: string[] }

/** Starts the built CLI, with its standard input left open. */
export function launch(args: string[], { nodeArgs = [], env, ...options }: Options = {}) {
  const child = spawn(process.execPath, [...nodeArgs, BIN, ...args], {
    ...options,
    stdio: 'pipe',
    // No test may fall back on the home of whoever runs it.
    env: { ...process.env, RWMESH_HOME: join(tmpdir(), 'rwmesh-no-such-home'), ...env },
  })
  const out: Buffer[] = []
  const err: Buffer[] = []
  child.stdout.on('data', (chunk) => out.push(chunk))
  child.stderr.on('data', (chunk) => err.push(chunk))
  child.stdin.on('error', () => {})
  const printed = () => Buffer.concat(out).toString()
  const done = once(child, 'close').then(([code, signal]) => ({
    code,
    signal,
    bytes: Buffer.concat(out),
    stdout: printed(),
    stderr: Buffer.concat(err).toString(),
  }))
  return { child, done, printed }
}

export function rwmesh(args: string[], options: Options = {}) {
  const { child, done } = launch(args, options)
  child.stdin.end(options.input)
  return done
}

/** The JSON result of a command that must succeed. */
export async function json(args: string[], options?: Options) {
  const { code, stdout, stderr } = await rwmesh([...args, '--json'], options)
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' })
  return JSON.parse(stdout)
}

export function expectFailure(result: { code: number; stderr: string }, code: number, message: RegExp) {
  expect(result.stderr).toMatch(/^rwmesh: [^\n]+\n$/)
  expect(result.stderr).toMatch(message)
  expect(result.code).toBe(code)
}

/** A folder that lasts for the tests of one file. */
export function useFolder() {
  const folder = join(realpathSync(tmpdir()), `rwm-${randomBytes(4).toString('hex')}`)
  beforeAll(() => void mkdirSync(folder))
  afterAll(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** A mesh of real processes for the tests of one file. Commands run in `folder`, on the client's home. */
export function useMesh(code = '2,3,4,5', name = 'mesh') {
  const folder = useFolder()
  const dir = join(folder, name)
  const home = (member: string) => join(dir, member)
  const mesh = (verb: string, ...args: string[]) => json(['mesh', verb, '--dir', dir, ...args])
  const defaults = (options: Options = {}) => ({
    cwd: folder,
    ...options,
    env: { RWMESH_HOME: home('client'), ...options.env },
  })
  beforeAll(() => mesh('up', '--code', code))
  afterAll(() => mesh('down'))
  return {
    folder,
    dir,
    home,
    mesh,
    statusOf: async (member: string) => (await mesh('status')).peers.find((peer) => peer.name === member),
    run: (args: string[], options?: Options) => rwmesh(args, defaults(options)),
    start: (args: string[], options?: Options) => launch(args, defaults(options)),
    ask: (args: string[], options?: Options) => json(args, defaults(options)),
    put: (object: string, input: string | Uint8Array) => json(['put', '-', object], defaults({ input })),
    path: (...parts: string[]) => join(folder, ...parts),
  }
}

export function eventually<T>(check: () => T | Promise<T>) {
  return vi.waitFor(check, { timeout: 60_000, interval: 25 })
}

export function filesUnder(folder: string) {
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
}

export function readJson(path: string) {
  return JSON.parse(readFileSync(path, 'utf8'))
}

export function editJson(path: string, changes: object) {
  writeFileSync(path, JSON.stringify({ ...readJson(path), ...changes }))
}

/** Listens on the loopback port of a multiaddr, as an unrelated program might. */
export async function occupy(address: string) {
  const server = createServer((socket) => socket.destroy())
  await once(server.listen(Number(address.split('/').at(-1)), '127.0.0.1'), 'listening')
  return server
}
