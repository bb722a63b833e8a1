import { Notifier } from '../../protocol/support/notifier.ts'
import type { FolderContext } from './context.ts'
import { DeletionGuard } from './local/deletion-guard.ts'
import { LocalChanges } from './local/local-changes.ts'
import { Modes } from './local/modes.ts'
import { Partials } from './local/partials.ts'
import { RehashScheduler } from './local/rehash-scheduler.ts'
import { RescanScheduler } from './local/rescan-scheduler.ts'
import { Root } from './local/root.ts'
import { Scanner } from './local/scanner.ts'
import type { WatcherFactory } from './local/watcher.ts'
import { Trees } from './plan/trees.ts'
import { WorkQueue } from './plan/work-queue.ts'
import { Mirror } from './remote/mirror.ts'
import { Dispatcher } from './run/dispatcher.ts'
import { Executor } from './run/executor.ts'
import { FeedFollower } from './run/feed-follower.ts'
import { FolderState } from './run/folder-state.ts'
import { DirectionProgress } from './run/progress.ts'
import { Ledger } from './state/ledger.ts'
import type { LedgerFile } from './state/ledger-file.ts'
import { persistTrees } from './state/persist-trees.ts'

export interface FolderInit extends Omit<FolderContext, 'trees' | 'queue' | 'ledger' | 'wakeUp' | 'signal'> {
  ledgerFile: LedgerFile
  watcher: WatcherFactory
}

export type FolderParts = ReturnType<typeof openParts>

/** Builds the parts of one folder, each from those before it, and loads the trees from the ledger. Nothing runs yet. */
export function openParts(init: FolderInit, signal: AbortSignal) {
  const ledger = new Ledger(init.ledgerFile, init.clock, () => root.flush())
  const root: Root = new Root(init.directory, init.id, ledger, init.system)
  const trees = new Trees({ windows: false, ignoresCase: false, leavesOut: () => false }, init.prefix)
  trees.author = ledger.get('texts', 'author') ?? ''
  const queue = new WorkQueue(init.clock)
  const context: FolderContext = { ...init, trees, queue, ledger, wakeUp: new Notifier(), signal }
  trees.onChange((path) => queue.touch(path))
  persistTrees(trees, ledger, () => root.noteChange())
  const mirror = new Mirror(context)

  const guard = new DeletionGuard(context, root)
  const scanner = new Scanner(context, guard)
  const modes = new Modes(context, root, scanner)
  const changes = new LocalChanges({ ...context, root, guard, scanner, modes })
  const partials = new Partials(context, root)
  const rehashes = new RehashScheduler(context, scanner.suspects, changes)
  const rescans = new RescanScheduler({ ...context, watcher: init.watcher, guard, scanner, rehashes })

  const progress = {
    upload: new DirectionProgress(context, 'upload'),
    download: new DirectionProgress(context, 'download'),
  }
  const base = {
    ...context,
    root,
    mirror,
    guard,
    scanner,
    modes,
    changes,
    partials,
    rehashes,
    rescans,
    progress,
  }
  const executor = new Executor(base)
  const dispatcher = new Dispatcher({ ...base, executor })
  const feed = new FeedFollower(context, mirror, dispatcher)
  return { ...base, executor, dispatcher, feed, state: new FolderState(context, guard) }
}
