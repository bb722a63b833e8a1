import type { Store } from '../../protocol/api.ts'
import type { Log } from '../../protocol/environment.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { Locks } from '../../protocol/support/locks.ts'
import { ignore, unattended } from '../../protocol/support/waiting.ts'
import type { FolderOptions, FolderStatus, PassReport, SyncApi } from '../api/sync.ts'
import { NotRunningError } from '../errors.ts'
import type { Home } from '../home/layout.ts'
import { CHOICES, reasonOf } from './errors.ts'
import { Folder } from './folder.ts'
import type { WatcherFactory } from './local/watcher.ts'
import { canonical, type FolderRecord, Registry } from './state/registry.ts'
import { blankStatus } from './status.ts'

export interface SyncInit {
  store: Store
  home: Home
  log: Log
  watcher?: WatcherFactory
}

/** Starts the folders that were added. Trouble with one of them, or with the list, does not stop the node. */
export async function startSync(init: SyncInit): Promise<{ api: SyncApi; stop(): Promise<void> }> {
  const manager = new Manager(init)
  await manager.start().catch((error) => init.log.error({ error }, 'sync did not start'))
  const api: SyncApi = {
    status: () => manager.status(),
    add: (directory, options) => manager.add(directory, options),
    remove: (directory) => manager.remove(directory),
    once: (directory, options) => manager.pass(directory, options, (folder) => folder.pass(options)),
    async pause(directory) {
      const folder = await manager.added(directory)
      if (!folder) throw notSynced(await canonical(directory))
      return folder.pause()
    },
    async unpause(directory, { signal }) {
      const folder = await manager.added(directory)
      if (folder) return folder.unpause(signal)
      throw new InvalidInputError(
        `${quoted(directory)} is not kept in sync by the node. If a single pass found its files gone, ${CHOICES}`,
      )
    },
    async resume(directory, options) {
      if (options.choice !== 'restore' && options.choice !== 'delete') {
        throw new InvalidInputError('the choice must be "restore" or "delete"')
      }
      await manager.known(directory)
      return manager.pass(directory, {}, (folder) => folder.resume(options))
    },
  }
  return { api, stop: () => manager.stop() }
}

class Manager {
  readonly #registry: Promise<Registry>
  /** The folders that are open, by id. */
  readonly #folders = new Map<string, Folder>()
  readonly #failures = new Map<string, unknown>()
  /** Calls about one directory take turns, and so do all changes of the registry. */
  readonly #locks = new Locks()
  #isStopped = false

  constructor(private readonly init: SyncInit) {
    this.#registry = unattended(Registry.open(init.home))
  }

  async start(): Promise<void> {
    const registry = await this.#registry
    for (const record of registry.records) if (record.isAdded) await this.#open(record).catch(ignore)
  }

  async status(): Promise<FolderStatus[]> {
    const { records } = await this.#registry
    return records
      .filter(({ isAdded }) => isAdded)
      .sort((a, b) => (a.directory < b.directory ? -1 : 1))
      .map((record) => {
        const failure = this.#failures.get(record.id)
        const state = failure ? { reason: reasonOf(failure) } : { state: 'syncing' as const }
        return this.#folders.get(record.id)?.status() ?? { ...blankStatus(record), ...state }
      })
  }

  async known(typed: string): Promise<FolderRecord> {
    const directory = await canonical(typed)
    const record = (await this.#registry).latest(directory)
    if (!record) throw notSynced(directory)
    return record
  }

  /** The folder, if it was added. This does not wait for a pass that is under way there. */
  async added(typed: string): Promise<Folder | undefined> {
    const directory = await canonical(typed)
    return this.#locks.run('', async () => {
      const record = (await this.#registry).latest(directory)
      return record?.isAdded ? this.#open(record) : undefined
    })
  }

  async add(typed: string, options: FolderOptions): Promise<FolderStatus> {
    const directory = await canonical(typed)
    return this.#locks.run(directory, async () => {
      const { folder } = await this.#register(directory, options, true)
      return folder.status()
    })
  }

  async remove(typed: string): Promise<{ directory: string; prefix: string }> {
    const { directory } = await this.known(typed)
    return this.#locks.run(directory, () =>
      this.#locks.run('', async () => {
        const record = await this.known(directory)
        if (!record.isAdded) throw notSynced(directory)
        await this.#close(record, true).finally(async () =>
          (await this.#registry).save({ ...record, isAdded: false }),
        )
        return { directory, prefix: record.prefix }
      }),
    )
  }

  async pass(
    typed: string,
    options: FolderOptions,
    work: (folder: Folder) => Promise<PassReport>,
  ): Promise<PassReport> {
    const directory = await canonical(typed)
    return this.#locks.run(directory, async () => {
      options.signal?.throwIfAborted()
      const { folder, record } = await this.#register(directory, options, false)
      return work(folder).finally(() => record.isAdded || this.#close(record))
    })
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    await this.#locks.run('', () =>
      Promise.allSettled([...this.#folders.keys()].map((id) => this.#close({ id }))),
    )
  }

  #register(directory: string, options: FolderOptions, adds: boolean) {
    return this.#locks.run('', async () => {
      const registry = await this.#registry
      const resolved = await registry.resolve(directory, options)
      const record = { ...resolved, isAdded: adds || resolved.isAdded }
      const before = registry.records.find(({ id }) => id === record.id)
      if (before?.isAdded && before.directory !== directory && !adds) {
        throw new InvalidInputError(
          `${quoted(directory)} was added as ${quoted(before.directory)}; if it has moved, use "rwmesh sync add"`,
        )
      }
      await registry.save(record)
      if (JSON.stringify(before) !== JSON.stringify(record)) await this.#close(record)
      return { record, folder: await this.#open(record) }
    })
  }

  async #open(record: FolderRecord): Promise<Folder> {
    const ledgerFile = (await this.#registry).ledgerFileOf(record)
    if (this.#isStopped) throw new NotRunningError('the node is stopping')
    try {
      const folder = this.#folders.get(record.id) ?? new Folder({ ...this.init, record, ledgerFile })
      this.#folders.set(record.id, folder)
      this.#failures.delete(record.id)
      return folder
    } catch (error) {
      this.#failures.set(record.id, error)
      throw error
    }
  }

  async #close({ id }: { id: string }, forGood = false): Promise<void> {
    const folder = this.#folders.get(id)
    this.#folders.delete(id)
    await folder?.close(forGood)
  }
}

function notSynced(directory: string): Error {
  return new InvalidInputError(
    `${quoted(directory)} is not synced; "rwmesh sync status" lists the folders that are`,
  )
}
