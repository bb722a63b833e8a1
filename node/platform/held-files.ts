/** On Windows, a virus scanner or an indexer opens each new file for a moment, and a rename or a removal then fails. */
import { closeSync, constants, openSync } from 'node:fs'
import { rename, rm } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { type System, thisSystem } from './system.ts'

/** The pauses between tries, about 2.5 s in all. A program that holds a file for longer is one that the user must close. */
const PAUSES_MS = [10, 20, 40, 80, 160, 320, 640, 1280]

/** libuv's `UV_FS_O_EXLOCK`, which Node does not export: the file opens only if nobody else has it open. */
const O_EXCLUSIVE = 0x10000000

/** Whether the call may have failed because a program has the file open. Windows gives the same codes for a lack of rights. */
export function mayBeHeld(error: unknown, system: System = thisSystem): boolean {
  return system.holdsOpenFiles && ['EPERM', 'EBUSY', 'EACCES'].includes(Object(error).code)
}

/** Words for such a failure, where the system's own would mislead. */
export function explainHeld(error: unknown, system: System = thisSystem): string | undefined {
  if (!mayBeHeld(error, system)) return undefined
  const { code, syscall } = Object(error)
  if (code === 'EBUSY') return 'another program has it open'
  return syscall === 'rename' ? 'another program has it open, or it is read-only' : undefined
}

/**
 * Throws if a program keeps others from writing the file, as Word does. With `isStrict`, if any has it open: some of those
 * let it be replaced and some do not, and only a try tells which.
 */
export function expectUnheld(path: string, isStrict: boolean, system: System = thisSystem): void {
  if (!system.holdsOpenFiles) return
  try {
    closeSync(openSync(path, isStrict ? constants.O_RDONLY | O_EXCLUSIVE : constants.O_RDWR))
  } catch (error) {
    if (Object(error).code === 'EBUSY') throw error
  }
}

/** Calls `change` again, for a bounded time, while it fails as it would on a file that a program has open. */
export async function retryWhileHeld<T>(
  change: () => T | Promise<T>,
  system: System = thisSystem,
  pause: (ms: number) => Promise<unknown> = sleep,
): Promise<T> {
  for (const pauseMs of PAUSES_MS) {
    try {
      return await change()
    } catch (error) {
      if (!mayBeHeld(error, system)) throw error
    }
    await pause(pauseMs)
  }
  return change()
}

export function renameWhenFree(from: string, to: string, system: System = thisSystem): Promise<void> {
  return retryWhileHeld(() => rename(from, to), system)
}

/** It is no error if there is no such file. */
export function removeWhenFree(path: string, system: System = thisSystem): Promise<void> {
  return retryWhileHeld(() => rm(path, { force: true }), system)
}
