import { closeSync, constants, openSync } from 'node:fs'
import { loadAddon } from '../platform/addons.ts'

/** Locks an open file until it is closed. On Windows, the lock also keeps others from reading and writing it. */
export function tryLockDescriptor(descriptor: number, options?: { shared?: boolean }): boolean {
  return loadAddon('fs-native-extensions').tryLock(descriptor, options)
}

/** Returns a function that frees the lock, or undefined if it is taken. The system frees it when the process dies. */
export function tryLock(path: string): (() => void) | undefined {
  // Windows locks only a file that is open to read or to write, and to append is neither.
  let descriptor: number | undefined = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600)
  const release = () => {
    if (descriptor !== undefined) closeSync(descriptor)
    descriptor = undefined
  }
  try {
    if (tryLockDescriptor(descriptor)) return release
  } catch (error) {
    release()
    throw error
  }
  release()
  return undefined
}
