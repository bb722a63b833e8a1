import { randomBytes } from 'node:crypto'
import { closeSync, existsSync, openSync, readlinkSync } from 'node:fs'
import { chmod, lstat, mkdir, readdir, readFile, rm, rmdir } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { ignore } from '../../protocol/support/waiting.ts'
import { type Home, OWNER_ONLY_FILE, OWNER_ONLY_FOLDER } from '../home/layout.ts'
import { writeDurably } from '../os/durable.ts'
import { hasCode, unlessMissing } from '../os/files.ts'
import { tryLockDescriptor } from '../os/lock.ts'
import { mayBeHeld, removeWhenFree } from '../platform/held-files.ts'
import { thisSystem } from '../platform/system.ts'

/** macOS allows 103 bytes and Linux 107. */
const MAX_SOCKET_PATH_BYTES = 100
const REPUBLISH_MS = 2000
const SOCKET_NAME = 'control.sock'
const RUN_FILE = /^(control\.sock|endpoint\.json|\d+\.lock)$/
const OUTSIDE_FOLDER = /^rwmesh-[0-9a-f]{16}$/

/** How to reach a daemon. Only the home's owner can read it. */
export interface Endpoint {
  /** The root of the home, as the daemon knew it. */
  home: string
  pid: number
  /** On Linux, the namespace in which `pid` is valid. A container has pids of its own. */
  pidNamespace?: string
  socket: string
  /** Anyone can open or imitate a named pipe, so each end proves that it can read this file. */
  clientToken: string
  daemonToken: string
}

/** Prepares a place for this process to listen. The caller holds the home's lock. */
export async function createEndpoint(home: Home): Promise<Endpoint> {
  await clearEndpoint(home)
  await mkdir(home.runFolder, { recursive: true, mode: OWNER_ONLY_FOLDER })
  // A folder that came back from a backup may have lost its mode.
  await chmod(home.runFolder, OWNER_ONLY_FOLDER)
  lockOwnPid(home)
  return {
    home: home.root,
    pid: process.pid,
    pidNamespace: ownPidNamespace(),
    socket: await prepareSocketPath(home),
    clientToken: randomHex(32),
    daemonToken: randomHex(32),
  }
}

export function publishEndpoint(home: Home, endpoint: Endpoint): Promise<void> {
  return writeDurably(endpointFile(home), JSON.stringify(endpoint))
}

/**
 * Puts back what is deleted or damaged in the run folder until the result is called, since no command could reach or
 * stop the daemon without it.
 */
export function keepPublished(home: Home, endpoint: Endpoint, listenAgain: () => Promise<void>): () => void {
  const hasSocket = () => thisSystem.hasNamedPipes || existsSync(endpoint.socket)
  const hasPidLock = () => existsSync(pidLockFile(home, endpoint.pid))
  let [wasWhole, isKept] = [true, true]
  const check = async () => {
    const published = await readFile(endpointFile(home), 'utf8').catch(ignore)
    const isWhole = published === JSON.stringify(endpoint) && hasPidLock() && hasSocket()
    // Only the second time, so that it does not get in the way of someone who is removing the whole home.
    const isDue = !isWhole && !wasWhole && isKept && existsSync(home.root)
    wasWhole = isWhole
    if (!isDue) return
    const folders = thisSystem.hasNamedPipes ? [home.runFolder] : [home.runFolder, dirname(endpoint.socket)]
    for (const folder of folders) await makeOwnFolder(folder)
    if (!hasPidLock()) lockOwnPid(home)
    if (!hasSocket() && isKept) await listenAgain()
    await publishEndpoint(home, endpoint)
  }
  const timer = setInterval(() => void check().catch(ignore), REPUBLISH_MS).unref()
  return () => {
    isKept = false
    clearInterval(timer)
  }
}

/** Removes what an earlier daemon left. The caller holds the home's lock. */
export async function clearEndpoint(home: Home): Promise<void> {
  const stale = await readEndpoint(home)
  // In a copy of a home, the socket that is named may be the original's, and in use.
  if (stale?.home === home.root) await removeOutsideSocket(stale)
  for (const name of (await unlessMissing(readdir(home.runFolder))) ?? []) {
    if (RUN_FILE.test(name)) await removeWhenFree(join(home.runFolder, name))
  }
}

/** Removes a socket that did not fit in its home, with the folder that was made for it. */
export async function removeOutsideSocket({ socket }: Endpoint): Promise<void> {
  const folder = dirname(socket)
  if (!OUTSIDE_FOLDER.test(basename(folder))) return
  await rm(join(folder, SOCKET_NAME), { force: true })
  await unlessMissing(rmdir(folder))
}

/** The endpoint of the home's daemon, if one is alive. A suspended process counts as alive, and a zombie does not. */
export async function findDaemon(home: Home): Promise<Endpoint | undefined> {
  const endpoint = await readEndpoint(home)
  return endpoint && isAlive(home, endpoint) ? endpoint : undefined
}

export function isAlive(home: Home, { pid }: Endpoint): boolean {
  let descriptor: number
  try {
    descriptor = openSync(pidLockFile(home, pid), 'r')
  } catch (error) {
    // Windows refuses to open a file that is being removed.
    if (hasCode(error, 'ENOENT') || mayBeHeld(error)) return false
    throw error
  }
  try {
    // A shared lock, so that two commands that check at once do not mistake each other for the daemon.
    return !tryLockDescriptor(descriptor, { shared: true })
  } finally {
    closeSync(descriptor)
  }
}

/** Signals the daemon, provided that its pid is provably still its own. */
export function signalDaemon(home: Home, endpoint: Endpoint, signal: NodeJS.Signals): void {
  if (endpoint.pidNamespace !== ownPidNamespace() || !isAlive(home, endpoint)) return
  try {
    process.kill(endpoint.pid, signal)
  } catch (error) {
    if (!hasCode(error, 'ESRCH')) throw error
  }
}

/** What the last daemon published, whether or not it is still alive. */
export async function readEndpoint(home: Home): Promise<Endpoint | undefined> {
  const text = await unlessMissing(readFile(endpointFile(home), 'utf8'))
  try {
    const endpoint: Endpoint = JSON.parse(text ?? '')
    return Number.isInteger(endpoint.pid) && typeof endpoint.socket === 'string' ? endpoint : undefined
  } catch {
    return undefined
  }
}

/** The system frees this lock when the process ends. While it is held, the pid cannot belong to another process. */
function lockOwnPid(home: Home): void {
  if (!tryLockDescriptor(openSync(pidLockFile(home, process.pid), 'wx', OWNER_ONLY_FILE)))
    throw new Error(`cannot lock a file in ${home.runFolder}`)
}

/** It rejects if another user has made that folder meanwhile, as one could in the shared temporary folder. */
async function makeOwnFolder(folder: string): Promise<void> {
  const found = await unlessMissing(lstat(folder))
  if (!found) await mkdir(folder, { mode: OWNER_ONLY_FOLDER })
  else if (found.uid !== (process.getuid?.() ?? found.uid)) throw new Error(`${folder} is another user's`)
}

async function prepareSocketPath(home: Home): Promise<string> {
  const uniqueName = `rwmesh-${randomHex(8)}`
  if (thisSystem.hasNamedPipes) return `\\\\.\\pipe\\${uniqueName}`

  const fits = (folder: string) => Buffer.byteLength(join(folder, SOCKET_NAME)) <= MAX_SOCKET_PATH_BYTES
  if (fits(home.runFolder)) return join(home.runFolder, SOCKET_NAME)
  const outside = join(fits(join(tmpdir(), uniqueName)) ? tmpdir() : '/tmp', uniqueName)
  await mkdir(outside, { mode: OWNER_ONLY_FOLDER })
  return join(outside, SOCKET_NAME)
}

function ownPidNamespace(): string | undefined {
  try {
    return readlinkSync('/proc/self/ns/pid')
  } catch {
    return undefined
  }
}

const endpointFile = (home: Home) => join(home.runFolder, 'endpoint.json')
const pidLockFile = (home: Home, pid: number) => join(home.runFolder, `${pid}.lock`)
const randomHex = (byteCount: number) => randomBytes(byteCount).toString('hex')
