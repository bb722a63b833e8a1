import { Notifier } from '../../protocol/support/notifier.ts'
import type { FolderContext } from './context.ts'
import { OfferFollower } from './direct/offer-follower.ts'
import type { SharedFolder } from './direct/shared-folder.ts'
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
import { CommitLane } from './run/commit-lane.ts'
import { CommitTurns } from './run/commit-turns.ts'
import { Committer } from './run/committer.ts'
import { ContentSources } from './run/content-sources.ts'
import { DirectoryLane } from './run/directory-lane.ts'
import { Dispatcher } from './run/dispatcher.ts'
import { Executor } from './run/executor.ts'
import { FeedFollower } from './run/feed-follower.ts'
import { FolderState } from './run/folder-state.ts'
import { DirectionProgress } from './run/progress.ts'
import { Shortage } from './run/shortage.ts'
import { Sharing } from './sharing.ts'
import { EditLog } from './state/edit-log.ts'
import { Ledger } from './state/ledger.ts'
import type { LedgerFile } from './state/ledger-file.ts'
import { persistTrees } from './state/persist-trees.ts'

export interface FolderInit
  extends Omit<
    FolderContext,
    'trees' | 'queue' | 'commitQueue' | 'ledger' | 'editLog' | 'wakeUp' | 'signal'
  > {
  ledgerFile: LedgerFile
  watcher: WatcherFactory
}

export type Engine = ReturnType<typeof openEngine>
export type FolderParts = Engine & { sharing: Sharing }

/** Builds the parts of one folder, each from those before it, and loads the trees from the ledger. Nothing runs yet. */
export function openParts(init: FolderInit, signal: AbortSignal): FolderParts {
  const engine = openEngine(init, signal, () => sharing)
  const sharing: Sharing = new Sharing(engine)
  return { ...engine, sharing }
}

function openEngine(init: FolderInit, signal: AbortSignal, shared: () => SharedFolder) {
  const ledger = new Ledger(init.ledgerFile, init.clock, () => root.flush())
  const root: Root = new Root(init.directory, init.id, ledger, init.system)
  const trees = new Trees({ windows: false, ignoresCase: false, leavesOut: () => false }, init.prefix)
  trees.author = ledger.get('texts', 'author') ?? ''
  const [queue, commitQueue, editLog] = [
    new WorkQueue(init.clock),
    new WorkQueue(init.clock),
    new EditLog(init.clock),
  ]
  const context: FolderContext = {
    ...init,
    trees,
    queue,
    commitQueue,
    ledger,
    editLog,
    wakeUp: new Notifier(),
    signal,
  }
  trees.onChange((path) => queue.touch(path))
  persistTrees(context, () => root.noteChange())
  const mirror = new Mirror(context)
  const offers = new OfferFollower({ ...context, mirror })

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
    offers,
    shortage: new Shortage(context),
    sources: new ContentSources({ ...context, scanner }, shared),
    tally: { uploaded: 0, downloaded: 0, renamed: 0, deletedHere: 0, deletedInStore: 0 },
  }
  const turns = new CommitTurns(base)
  const steps = new Dispatcher(base, new DirectoryLane({ ...base, executor: new Executor(base) }))
  const commits = new Dispatcher(base, new CommitLane({ ...base, turns, committer: new Committer(base) }))
  const dispatchers = [steps, commits]
  const feed = new FeedFollower(context, mirror, base.shortage, dispatchers)
  return { ...base, turns, steps, commits, dispatchers, feed, state: new FolderState(context, guard) }
}
