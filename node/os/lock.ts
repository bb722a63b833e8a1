import { closeSync, openSync } from 'node:fs'
import { tryLock as tryLockDescriptor } from 'fs-native-extensions'

/** Returns a function that frees the lock, or undefined if it is taken. The system frees it when the process dies. */
export function tryLock(path: string): (() => void) | undefined {
  let descriptor: number | undefined = openSync(path, 'a', 0o600)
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
