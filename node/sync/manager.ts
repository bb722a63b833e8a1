import type { Store } from '../../protocol/api.ts'
import type { Log } from '../../protocol/environment.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import type { Neighbours } from '../../protocol/neighbours.ts'
import { Locks } from '../../protocol/support/locks.ts'
import { ignore, unattended } from '../../protocol/support/waiting.ts'
import type { FolderOptions, FolderStatus, PassReport, SyncApi } from '../api/sync.ts'
import { NotRunningError } from '../errors.ts'
import type { Home } from '../home/layout.ts'
import { Exchange } from './direct/exchange.ts'
import { ParcelExchange } from './direct/parcels/parcel-exchange.ts'
import { CHOICES, reasonOf } from './errors.ts'
import { explainIdle, placeOf } from './explain.ts'
import { Folder } from './folder.ts'
import { systemWatcher, type WatcherFactory } from './local/watcher.ts'
import { hasIgnoreFile } from './rules/ignore-file.ts'
import { type Runtime, systemRuntime } from './runtime.ts'
import { checkGivenAgain, explainForgotten, forgottenIds, wasSyncedAs } from './state/forgotten.ts'
import { openState, stateFolderOf } from './state/open-state.ts'
import { canonical, checkAbsolute } from './state/registry.ts'
import type { FolderRecord } from './state/registry-file.ts'
import { blankStatus } from './status.ts'

/** Changes of the registry take turns under this lock, and calls about one directory under its path. */
const REGISTRY = ''
/** How long an answer waits for a look at the folder and the store. */
const LOOK_MS = { add: 3000, explain: 10_000 }

export interface SyncInit {
  store: Store
  /** Without it, folders sync through the store alone. */
  neighbours?: Neighbours
  home: Home
  /** The member's private key, under which sync's files in the home are sealed. */
  key: Uint8Array
  log: Log
  watcher?: WatcherFactory
  runtime?: Runtime
}

/** Starts the folders that were added. Trouble with one of them, or with the registry, does not stop the node. */
export async function startSync(init: SyncInit): Promise<{ api: SyncApi; stop(): Promise<void> }> {
  const { store, home, key, log, watcher = systemWatcher, runtime = systemRuntime } = init
  const opening = unattended(openState(home, { ...runtime, key, log }))
  const stateFolder = stateFolderOf(home)
  /** By id: the folders that are open, and why others could not be opened. */
  const [folders, failures] = [new Map<string, Folder>(), new Map<string, unknown>()]
  const locks = new Locks()
  const exchange = init.neighbours && new Exchange(init.neighbours, runtime)
  let isStopped = false

  async function start(record: FolderRecord): Promise<Folder> {
    const { registry, ledgers } = await opening
    const ledgerFile = await ledgers.open(record)
    try {
      if (record.isNew) await registry.save({ ...record, isNew: undefined })
      const direct = record.isAdded && !record.isStoreOnly ? exchange : undefined
      return new Folder({ ...record, ...runtime, direct, store, log, watcher, ledgerFile })
    } catch (error) {
      await ledgerFile.close()
      throw error
    }
  }

  /** Call under the registry's lock. */
  async function open(record: FolderRecord): Promise<Folder> {
    if (isStopped) throw new NotRunningError('the node is stopping')
    try {
      const folder = folders.get(record.id) ?? (await start(record))
      folders.set(record.id, folder)
      failures.delete(record.id)
      return folder
    } catch (error) {
      failures.set(record.id, error)
      throw error
    }
  }

  async function close(id: string, forGood = false): Promise<void> {
    const folder = folders.get(id)
    folders.delete(id)
    await folder?.close(forGood)
  }

  async function recordOf(typed: string): Promise<FolderRecord> {
    const directory = await canonical(typed)
    const record = (await opening).registry.latest(directory)
    if (!record) throw notSynced(directory)
    return record
  }

  async function around(path: string) {
    checkAbsolute(path)
    return (await opening).registry.around(path)
  }

  /** The folder, if it was added. This does not wait for a pass that is under way there. */
  async function addedFolder(typed: string): Promise<Folder | undefined> {
    const directory = await canonical(typed)
    return locks.run(REGISTRY, async () => {
      const record = (await opening).registry.latest(directory)
      return record?.isAdded ? open(record) : undefined
    })
  }

  /** Saves the options, and opens the folder with them. */
  const register = (directory: string, options: FolderOptions, adds: boolean) =>
    locks.run(REGISTRY, async () => {
      const state = await opening
      const { registry, ledgers } = state
      const forgotten = forgottenIds(state).filter((id) => wasSyncedAs(directory, id))
      if (forgotten.length > 0) checkGivenAgain(directory, options)
      const resolved = await registry.resolve(directory, options, runtime.random)
      const record = { ...resolved, isAdded: adds || resolved.isAdded }
      const before = registry.records.find(({ id }) => id === record.id)
      if (before?.isAdded && before.directory !== directory && !adds) {
        throw new InvalidInputError(
          `${quoted(directory)} was added as ${quoted(before.directory)}; if it has moved, use "rwmesh sync add"`,
        )
      }
      await registry.save(record)
      for (const id of forgotten) await ledgers.discard(id)
      if (JSON.stringify(before) !== JSON.stringify(record)) await close(record.id)
      return { record, folder: await open(record) }
    })

  async function pass(typed: string, options: FolderOptions, work: (folder: Folder) => Promise<PassReport>) {
    const directory = await canonical(typed)
    return locks.run(directory, async () => {
      options.signal?.throwIfAborted()
      const { folder, record } = await register(directory, options, false)
      return work(folder).finally(() => record.isAdded || close(record.id))
    })
  }

  /** Copies into the registry whether the folder is paused, once `work` has ended. The ledger alone would do, so a failure is ignored. */
  async function notingPause<T>(typed: string, work: Promise<T>): Promise<T> {
    const note = async () => {
      const record = await recordOf(typed)
      const status = folders.get(record.id)?.status()
      if (status) await (await opening).registry.save({ ...record, isPaused: status.isPausedByUser })
    }
    return work.finally(() => locks.run(REGISTRY, note).catch(ignore))
  }

  async function remove(directory: string): Promise<{ directory: string; prefix: string }> {
    const state = await opening
    const { registry, ledgers } = state
    const isAll = directory === (await canonical(stateFolder))
    const forgotten = forgottenIds(state).filter((id) => isAll || wasSyncedAs(directory, id))
    for (const id of forgotten) await ledgers.discard(id)
    const record = registry.latest(directory)
    if (!record?.isAdded) {
      if (forgotten.length === 0) throw notSynced(directory)
      return { directory, prefix: '' }
    }
    // A ledger that cannot note the removal would take what the user deletes from now on for deletions to send.
    await open(record)
      .then(() => close(record.id, true))
      .catch((error) => (isStopped ? Promise.reject(error) : ledgers.discard(record.id)))
    const saved = registry.records.find(({ id }) => id === record.id) ?? record
    await registry.save({ ...saved, isAdded: false, isPaused: undefined })
    return { directory: record.directory, prefix: record.prefix }
  }

  function forgottenStatus(count: number): FolderStatus {
    const blank = blankStatus({ directory: stateFolder, prefix: '', exclude: [] })
    return { ...blank, reason: explainForgotten(count, stateFolder), isForgotten: true }
  }

  const api: SyncApi = {
    async status(options) {
      const state = await opening
      const added = state.registry.records.filter(({ isAdded }) => isAdded)
      added.sort((a, b) => (a.directory < b.directory ? -1 : 1))
      const asking = added.map((record) => {
        const failure = failures.get(record.id)
        const verdict = failure ? { reason: reasonOf(failure) } : { state: 'syncing' as const }
        return folders.get(record.id)?.freshStatus(options) ?? { ...blankStatus(record), ...verdict }
      })
      const statuses = await Promise.all(asking)
      const { length } = forgottenIds(state)
      return length > 0 ? [...statuses, forgottenStatus(length)] : statuses
    },
    async add(typed, options) {
      const directory = await canonical(typed)
      return locks.run(directory, async () => {
        const { folder, record } = await register(directory, options, true)
        // The answer is the user's first chance to learn that a rule does not work.
        if (record.exclude.length > 0 || hasIgnoreFile(directory))
          await folder.look(LOOK_MS.add, options.signal)
        return folder.status()
      })
    },
    async locate(typed) {
      const found = await around(typed)
      return found ? placeOf(found.record, found.path) : null
    },
    async explain(typed, { signal }) {
      const found = await around(typed)
      if (!found) throw notSynced(typed, 'in a synced folder')
      const folder = await addedFolder(found.record.directory)
      if (!folder) return explainIdle(store, found.record, found.path, signal)
      await folder.look(LOOK_MS.explain, signal)
      return folder.explain(found.path)
    },
    async remove(typed) {
      const directory = await canonical(typed)
      return locks.run(directory, () => locks.run(REGISTRY, () => remove(directory)))
    },
    once: (directory, options) => pass(directory, options, (folder) => folder.pass(options)),
    async pause(directory) {
      const folder = await addedFolder(directory)
      if (!folder) throw notSynced(await canonical(directory))
      return notingPause(directory, folder.pause())
    },
    async unpause(directory, { signal }) {
      const folder = await addedFolder(directory)
      if (folder) return notingPause(directory, folder.unpause(signal))
      throw new InvalidInputError(
        `${quoted(directory)} is not kept in sync by the node. If a single pass found its files gone, ${CHOICES}`,
      )
    },
    async resume(directory, options) {
      if (options.choice !== 'restore' && options.choice !== 'delete') {
        throw new InvalidInputError('the choice must be "restore" or "delete"')
      }
      await recordOf(directory)
      return notingPause(
        directory,
        pass(directory, {}, (folder) => folder.resume(options)),
      )
    },
  }

  async function stop(): Promise<void> {
    isStopped = true
    await parcels?.stop()
    await locks.run(REGISTRY, () => Promise.allSettled([...folders.keys()].map((id) => close(id))))
    exchange?.stop()
  }

  const state = await opening.catch((error) => log.error({ error }, 'sync did not start'))
  for (const error of state?.failures ?? []) log.warn({ error }, 'sync could not rewrite one of its files')
  for (const record of state?.registry.records ?? []) if (record.isAdded) await open(record).catch(ignore)
  const parcels =
    exchange &&
    new ParcelExchange({ ...runtime, neighbours: exchange.neighbours, folders: () => exchange.folders, log })
  return { api, stop }
}

function notSynced(directory: string, what = 'synced'): Error {
  return new InvalidInputError(
    `${quoted(directory)} is not ${what}; "rwmesh sync status" lists the folders that are`,
  )
}
