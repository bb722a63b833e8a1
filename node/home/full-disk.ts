import { rm } from 'node:fs/promises'
import { Ballast } from '../os/ballast.ts'
import { diskFullError, isOutOfSpace } from '../os/free-space.ts'
import type { Home } from './layout.ts'

/**
 * Runs a small write that the home cannot do without, at the cost of its ballast if the disk is full. A home that has no
 * ballast left, or never had any, gives up its log. The caller holds the home's lock.
 */
export async function despiteFullDisk<T>(home: Home, write: () => Promise<T>): Promise<T> {
  for (const logFiles = [home.logFile, `${home.logFile}.1`]; ; ) {
    try {
      return await new Ballast(home.storeFolder).spendOn(write)
    } catch (error) {
      if (!isOutOfSpace(error)) throw error
      const logFile = logFiles.pop()
      if (logFile === undefined)
        throw diskFullError(
          error,
          `the disk of ${home.root} is full, and the node has no reserve left; free a megabyte there`,
        )
      await rm(logFile, { force: true })
    }
  }
}
