import { type FSWatcher, watch } from 'node:fs'
import { relative, sep } from 'node:path'
import type { SubscribeCallback } from '@parcel/watcher'
import { ignore } from '../../../protocol/support/waiting.ts'
import { hasCode } from '../../os/files.ts'
import { thisSystem } from '../../platform/system.ts'
import { MAX_EVENT_BURST } from '../limits.ts'
import { childOf, OWN_FOLDER } from '../plan/names.ts'

export interface WatchListener {
  /** Something happened at this `/`-separated path, whose last name is spelled as on the disk. */
  onEvent(path: string): void
  /** Events were dropped. */
  onGap(): void
  /** Events were dropped, and no more may come. A new watcher would work. */
  onEnd(): void
  /** Events may be dropped from now on. */
  onFailure(error: unknown): void
}

export interface Watcher {
  /** It may drop, unannounced, the events that come just as it delivers others. */
  isLossy?: boolean
  /** Call before reading a folder, the root included. */
  enter(path: string, diskPath: string): void
  leave(path: string): void
  close(): Promise<void>
}

export type WatcherFactory = (directory: string, listener: WatchListener) => Watcher

/** For systems that can watch a whole tree. */
export const watchTree: WatcherFactory = (directory, listener) => {
  const onEvents: SubscribeCallback = (error, events = []) => {
    const paths = events.map(({ path }) => relative(directory, path).replaceAll(sep, '/'))
    for (const path of paths) listener.onEvent(path)
    // The library ends the subscription after an overflow on Windows, and when the directory itself is deleted.
    if (error || events.some(({ type }, index) => type === 'delete' && paths[index] === '')) listener.onEnd()
  }
  const subscription = import('@parcel/watcher').then(({ default: parcel }) =>
    parcel.subscribe(directory, onEvents, {
      ignore: [OWN_FOLDER],
      backend: thisSystem.treeWatcher ?? 'inotify',
    }),
  )
  // The first scan may have run ahead of the subscription.
  subscription.then(listener.onGap, listener.onFailure)
  return {
    // The library copies its list of events and then clears it, while another thread may add to it.
    // On macOS it also drops each event that leaves a file's time as it was, such as that of a chmod.
    isLossy: true,
    enter: ignore,
    leave: ignore,
    close: () => subscription.then((made) => made.unsubscribe()).catch(ignore),
  }
}

/** All folders share one queue in the kernel, so a burst in any may drop the events of all. */
const burst = { events: 0, listeners: new Set<WatchListener>() }

function countEvent(): void {
  if (burst.events++ > 0) return
  setImmediate(() => {
    if (burst.events >= MAX_EVENT_BURST) for (const listener of burst.listeners) listener.onGap()
    burst.events = 0
  })
}

/**
 * One watch for each folder that the scanner enters. On Linux, @parcel/watcher never hears from the
 * sub-folders of a tree that is moved in, and does not say when events are dropped.
 */
const watchEachFolder: WatcherFactory = (_, listener) => {
  const watches = new Map<string, FSWatcher>()
  burst.listeners.add(listener)
  return {
    enter(path, diskPath) {
      try {
        const made = watch(diskPath, (_type, name) => {
          countEvent()
          listener.onEvent(name === null ? path : childOf(path, name))
        })
        this.leave(path)
        watches.set(path, made.on('error', listener.onFailure))
      } catch (error) {
        // The scanner meets these errors itself when it reads the folder.
        if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'EACCES')) listener.onFailure(error)
      }
    },
    leave(path) {
      watches.get(path)?.close()
      watches.delete(path)
    },
    async close() {
      burst.listeners.delete(listener)
      for (const path of watches.keys()) this.leave(path)
    },
  }
}

export const systemWatcher = thisSystem.treeWatcher ? watchTree : watchEachFolder
