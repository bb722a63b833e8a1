import type { Disk } from '../../protocol/environment.ts'
import { hasCode } from '../os/files.ts'

/** Notices that a database has been damaged while it is open, so that the next start checks it. */
export class FaultWatch {
  hasSeenFault = false

  constructor(private readonly onFirstFault: () => void) {}

  readonly note = (error: unknown): void => {
    if (this.hasSeenFault || !hasCode(error, 'EIO')) return
    this.hasSeenFault = true
    this.onFirstFault()
  }

  watch(disk: Disk): Disk {
    const rethrow = (error: unknown): never => {
      this.note(error)
      throw error
    }
    const watching = <T>(read: () => T): T => {
      try {
        return read()
      } catch (error) {
        return rethrow(error)
      }
    }
    return {
      ...disk,
      get: (key) => watching(() => disk.get(key)),
      keys: (prefix, from, limit) => watching(() => disk.keys(prefix, from, limit)),
      commit: (changes) => disk.commit(changes).catch(rethrow),
    }
  }
}
