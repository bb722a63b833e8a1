import { spawn } from 'node:child_process'
import { statSync } from 'node:fs'
import { parse } from 'node:path'
import { fileURLToPath } from 'node:url'
import { NodeUnavailableError } from '../errors.ts'
import type { Home } from '../home/layout.ts'
import { withoutPassphrases } from '../home/passphrase.ts'
import { type PackedError, unpackError } from '../packed-errors.ts'
import { MAX_START_MS } from './limits.ts'

const PROGRAM = fileURLToPath(new URL('../daemon/main.js', import.meta.url))
const MAX_BUSY_START_MS = 15 * MAX_START_MS

/** What a spawned daemon is told first. It goes by IPC, since other users can read a command line. */
export interface StartOrder {
  /** The unlocked private key, in base64. */
  key: string
  listen?: string
  announce?: string[]
}

/** What a spawned daemon tells its parent once it serves, or has failed to. */
export interface StartReport {
  error?: PackedError
}

/**
 * Starts a daemon in the background and resolves once it serves; if it fails, once it has exited.
 * The daemon stays until the function that this gives is called, and then for as long as clients hold it.
 */
export function spawnDaemon(home: Home, order: StartOrder, signal?: AbortSignal): Promise<() => void> {
  signal?.throwIfAborted()
  const child = spawn(process.execPath, [PROGRAM, home.root], {
    // Its own process group, so that Ctrl-C on this command does not take the node from other commands.
    detached: true,
    cwd: parse(home.root).root,
    env: withoutPassphrases(),
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    windowsHide: true,
  })
  const failed = (how: string) =>
    new NodeUnavailableError(`the node of ${home.root} ${how}; "rwmesh run" shows why`)
  const letGo = () => {
    if (child.connected) child.disconnect()
    child.unref()
  }

  let failure: unknown
  const giveUp = (reason: unknown) => {
    failure = reason
    child.kill('SIGKILL')
  }
  const abort = () => giveUp(signal?.reason)
  // Checking a large database may take longer, and a node that is killed at that would begin again at each start.
  let waitedMs = 0
  const timer = setInterval(() => {
    waitedMs += MAX_START_MS
    if (waitedMs >= MAX_BUSY_START_MS || !hasJustLogged(home))
      giveUp(failed(`did not start in ${waitedMs / 1000} s`))
  }, MAX_START_MS)
  signal?.addEventListener('abort', abort)

  return new Promise<() => void>((resolve, reject) => {
    child.once('message', ({ error }: StartReport) => {
      if (error) failure = unpackError(error)
      else if (failure === undefined) resolve(letGo)
    })
    child.on('error', reject)
    // If this fails, the child has ended, which is reported below.
    child.once('spawn', () => child.send(order, () => {}))
    child.once('close', (code, cause) => reject(failure ?? failed(`ended as it started (${cause ?? code})`)))
  }).finally(() => {
    clearInterval(timer)
    signal?.removeEventListener('abort', abort)
  })
}

function hasJustLogged({ logFile }: Home): boolean {
  try {
    return Date.now() - statSync(logFile).mtimeMs < MAX_START_MS / 4
  } catch {
    return false
  }
}
