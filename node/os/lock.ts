import { closeSync, constants, openSync } from 'node:fs'
import { tryLock as tryLockDescriptor } from 'fs-native-extensions'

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
