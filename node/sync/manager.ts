import type { Store } from '../../protocol/api.ts'
import type { Log } from '../../protocol/environment.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { Locks } from '../../protocol/support/locks.ts'
import { ignore, unattended } from '../../protocol/support/waiting.ts'
import type { FolderOptions, PassReport, SyncApi } from '../api/sync.ts'
import { NotRunningError } from '../errors.ts'
import type { Home } from '../home/layout.ts'
import { CHOICES, reasonOf } from './errors.ts'
import { Folder } from './folder.ts'
import { systemWatcher, type WatcherFactory } from './local/watcher.ts'
import { type Runtime, systemRuntime } from './runtime.ts'
import { canonical, type FolderRecord, Registry } from './state/registry.ts'
import { blankStatus } from './status.ts'

/** Changes of the registry take turns under this lock, and calls about one directory under its path. */
const REGISTRY = ''

export interface SyncInit {
  store: Store
  home: Home
  log: Log
  watcher?: WatcherFactory
  runtime?: Runtime
}

/** Starts the folders that were added. Trouble with one of them, or with the registry, does not stop the node. */
export async function startSync(init: SyncInit): Promise<{ api: SyncApi; stop(): Promise<void> }> {
  const { store, log, watcher = systemWatcher, runtime = systemRuntime } = init
  const opening = unattended(Registry.open(init.home))
  /** By id: the folders that are open, and why others could not be opened. */
  const [folders, failures] = [new Map<string, Folder>(), new Map<string, unknown>()]
  const locks = new Locks()
  let isStopped = false

  async function open(record: FolderRecord): Promise<Folder> {
    const ledgerFile = (await opening).ledgerFileOf(record)
    if (isStopped) throw new NotRunningError('the node is stopping')
    try {
      const folder =
        folders.get(record.id) ?? new Folder({ ...record, ...runtime, store, log, watcher, ledgerFile })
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
    const record = (await opening).latest(directory)
    if (!record) throw notSynced(directory)
    return record
  }

  /** The folder, if it was added. This does not wait for a pass that is under way there. */
  async function addedFolder(typed: string): Promise<Folder | undefined> {
    const directory = await canonical(typed)
    return locks.run(REGISTRY, async () => {
      const record = (await opening).latest(directory)
      return record?.isAdded ? open(record) : undefined
    })
  }

  /** Saves the options, and opens the folder with them. */
  const register = (directory: string, options: FolderOptions, adds: boolean) =>
    locks.run(REGISTRY, async () => {
      const registry = await opening
      const resolved = await registry.resolve(directory, options, runtime.random)
      const record = { ...resolved, isAdded: adds || resolved.isAdded }
      const before = registry.records.find(({ id }) => id === record.id)
      if (before?.isAdded && before.directory !== directory && !adds) {
        throw new InvalidInputError(
          `${quoted(directory)} was added as ${quoted(before.directory)}; if it has moved, use "rwmesh sync add"`,
        )
      }
      await registry.save(record)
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

  const api: SyncApi = {
    async status() {
      const added = (await opening).records.filter(({ isAdded }) => isAdded)
      added.sort((a, b) => (a.directory < b.directory ? -1 : 1))
      return added.map((record) => {
        const failure = failures.get(record.id)
        const state = failure ? { reason: reasonOf(failure) } : { state: 'syncing' as const }
        return folders.get(record.id)?.status() ?? { ...blankStatus(record), ...state }
      })
    },
    async add(typed, options) {
      const directory = await canonical(typed)
      return locks.run(directory, async () => (await register(directory, options, true)).folder.status())
    },
    async remove(typed) {
      const { directory } = await recordOf(typed)
      return locks.run(directory, () =>
        locks.run(REGISTRY, async () => {
          const record = await recordOf(directory)
          if (!record.isAdded) throw notSynced(directory)
          await close(record.id, true).finally(async () =>
            (await opening).save({ ...record, isAdded: false }),
          )
          return { directory, prefix: record.prefix }
        }),
      )
    },
    once: (directory, options) => pass(directory, options, (folder) => folder.pass(options)),
    async pause(directory) {
      const folder = await addedFolder(directory)
      if (!folder) throw notSynced(await canonical(directory))
      return folder.pause()
    },
    async unpause(directory, { signal }) {
      const folder = await addedFolder(directory)
      if (folder) return folder.unpause(signal)
      throw new InvalidInputError(
        `${quoted(directory)} is not kept in sync by the node. If a single pass found its files gone, ${CHOICES}`,
      )
    },
    async resume(directory, options) {
      if (options.choice !== 'restore' && options.choice !== 'delete') {
        throw new InvalidInputError('the choice must be "restore" or "delete"')
      }
      await recordOf(directory)
      return pass(directory, {}, (folder) => folder.resume(options))
    },
  }

  async function stop(): Promise<void> {
    isStopped = true
    await locks.run(REGISTRY, () => Promise.allSettled([...folders.keys()].map((id) => close(id))))
  }

  const registry = await opening.catch((error) => log.error({ error }, 'sync did not start'))
  for (const record of registry?.records ?? []) if (record.isAdded) await open(record).catch(ignore)
  return { api, stop }
}

function notSynced(directory: string): Error {
  return new InvalidInputError(
    `${quoted(directory)} is not synced; "rwmesh sync status" lists the folders that are`,
  )
}
