import type * as api from '../api.ts'
import { InvalidInputError, NotFoundError } from '../errors.ts'
import { normalizeFolder, normalizeName, quoted } from '../names.ts'
import { exists } from '../records.ts'
import { extended } from '../support/extended.ts'
import type { Notifier } from '../support/notifier.ts'
import type { Background } from '../support/waiting.ts'
import { ReadRepair } from './body/read-repair.ts'
import { checkCounts, checkLatest } from './checks.ts'
import { acrossTerms, type Context } from './context.ts'
import { list, survey } from './listing/catalogue.ts'
import { changes } from './listing/feed.ts'
import { download } from './objects/download.ts'
import { describeVersion, keptVersions } from './objects/history.ts'
import { inspect } from './objects/inspect.ts'
import { describe, find, findExisting } from './objects/lookup.ts'
import { rename } from './objects/rename.ts'
import type { Source } from './objects/source.ts'
import { remove, write } from './objects/write.ts'
import { damageOwnSymbol } from './repair/damage.ts'
import { refresh } from './repair/refresh.ts'
import { Scrub } from './repair/scrub.ts'

/** The operations of `Store`, on content that can be read again. Names are checked here, once. */
export class Coordinator {
  readonly #readRepair: ReadRepair

  /** `working` gives the newest term's context, or throws if this member cannot coordinate. */
  constructor(
    private readonly working: () => Context,
    background: Background,
    private readonly commits: Notifier,
  ) {
    this.#readRepair = new ReadRepair(working, background)
  }

  put(name: string, source: Source, options: api.PutOptions = {}): Promise<api.WriteResult> {
    return this.#run((context) =>
      write(context, this.#readRepair, normalizeName(name), source, extended(options, { offset: undefined })),
    )
  }

  async patch(name: string, source: Source, options: api.PatchOptions): Promise<api.WriteResult> {
    if (options?.offset === undefined) throw new InvalidInputError('a patch needs an offset')
    return this.#run((context) => write(context, this.#readRepair, normalizeName(name), source, options))
  }

  get(name: string, options: api.GetOptions = {}): Promise<api.Download> {
    return this.#run((context) => download(context, this.#readRepair, normalizeName(name), options))
  }

  async stat(name: string, options: api.ReadOptions = {}): Promise<api.ObjectInfo> {
    const found = await this.#run((context) => findExisting(context, normalizeName(name), options))
    return describe(found.keyring, found)
  }

  async *list(folder = '', options: api.ReadOptions = {}): AsyncGenerator<api.ObjectInfo> {
    yield* await this.#run((context) => list(context, normalizeFolder(folder), options))
  }

  changes(options: api.FeedOptions = {}): Promise<api.FeedPage> {
    return this.#run((context) => changes(context, this.commits, options))
  }

  survey({ signal }: api.OperationOptions = {}): Promise<api.Survey> {
    return this.#run((context) => survey(context, signal))
  }

  remove(name: string, options: api.RemoveOptions = {}): Promise<api.RemoveResult> {
    return this.#run((context) => remove(context, normalizeName(name), options))
  }

  move(from: string, to: string, options: api.MoveOptions = {}): Promise<api.MoveResult> {
    return this.#run((context) => rename(context, normalizeName(from), normalizeName(to), options))
  }

  async history(name: string, options: api.HistoryOptions = {}): Promise<api.HistoryEntry[]> {
    const { keyring, versions } = await this.#versions(normalizeName(name), options)
    return versions.map((record) => describeVersion(keyring, record, options.withAttributes))
  }

  async restore(typed: string, options: api.RestoreOptions = {}): Promise<api.RestoreResult> {
    const name = normalizeName(typed)
    const { ifLatest, signal } = options
    checkCounts({ version: options.version, ifLatest })
    // The write checks it again. This check keeps a conflict from being reported as a missing version.
    if (ifLatest !== undefined) {
      const { record } = await this.#run((context) => find(context, name, { signal, strict: true }))
      checkLatest(name, record, ifLatest)
    }
    const version =
      options.version ??
      (await this.#versions(name, { signal, strict: true })).versions.slice(1).find(exists)?.version
    if (version === undefined) throw new NotFoundError(`no earlier version of ${quoted(name)} is kept`)
    const old = await this.get(name, { version, signal })
    const source = { open: () => old, size: old.size }
    const written = await this.put(name, source, { ...options, attributes: old.attributes })
    return { ...written, restoredVersion: version }
  }

  inspect(name: string, options: api.OperationOptions = {}): Promise<api.SymbolDownload> {
    return this.#run((context) => inspect(context, normalizeName(name), options))
  }

  /** For test meshes only; `Store` does not offer it. */
  damage(name: string, signal?: AbortSignal): Promise<void> {
    return this.#run((context) => damageOwnSymbol(context, normalizeName(name), signal))
  }

  async scrub({ repair, force, signal, onProgress }: api.ScrubOptions = {}): Promise<api.ScrubReport> {
    if (force && !repair) throw new InvalidInputError('only a repair can be forced')
    return this.#run((context) => new Scrub(context, { repair, force, signal, onProgress }).run())
  }

  refresh(options: api.RefreshOptions = {}): Promise<api.RefreshReport> {
    return this.#run((context) => refresh(context, options))
  }

  #versions(name: string, options: api.ReadOptions) {
    return this.#run(async (context) => {
      const { keyring, record } = await find(context, name, options)
      if (record.version === 0) throw new NotFoundError(`no object has ever been called ${quoted(name)}`)
      return { keyring, versions: await keptVersions(context, record, options.signal) }
    })
  }

  #run<T>(work: (context: Context) => Promise<T>): Promise<T> {
    return acrossTerms(this.working, work)
  }
}
