import type * as api from '../api.ts'
import { InvalidInputError, NotAllowedError, NotFoundError } from '../errors.ts'
import { normalizeFolder, normalizeName, quoted } from '../names.ts'
import { exists } from '../records.ts'
import type { Bell } from '../support/bell.ts'
import type { Background } from '../support/waiting.ts'
import { changes } from './changes.ts'
import { checkCounts } from './checks.ts'
import type { Context } from './context.ts'
import type { Source } from './edits.ts'
import { describeVersion, keptVersions } from './history.ts'
import { inspect } from './inspect.ts'
import { list } from './list.ts'
import { describe, download, find, findExisting } from './read.ts'
import { refresh } from './refresh.ts'
import { rename } from './rename.ts'
import { Restorer } from './restorer.ts'
import { Scrub } from './scrub.ts'
import { remove, write } from './write.ts'

/** The operations of `Store`, on content that can be read again. Names are checked here, once. */
export class Coordinator {
  readonly #context: Context
  readonly #restorer: Restorer

  constructor(
    context: Context,
    private readonly isAllowed: boolean,
    background: Background,
    private readonly news: Bell,
  ) {
    this.#context = context
    this.#restorer = new Restorer(context, background)
  }

  async put(name: string, source: Source, options: api.PutOptions = {}): Promise<api.WriteResult> {
    return write(this.#allowed(), this.#restorer, normalizeName(name), source, {
      ...options,
      offset: undefined,
    })
  }

  async patch(name: string, source: Source, options: api.PatchOptions): Promise<api.WriteResult> {
    if (options?.offset === undefined) throw new InvalidInputError('a patch needs an offset')
    return write(this.#allowed(), this.#restorer, normalizeName(name), source, options)
  }

  async get(name: string, options: api.GetOptions = {}): Promise<api.Download> {
    return download(this.#allowed(), this.#restorer, normalizeName(name), options)
  }

  async stat(name: string, options: api.ReadOptions = {}): Promise<api.ObjectInfo> {
    const found = await findExisting(this.#allowed(), normalizeName(name), options)
    return describe(found.keyring, found)
  }

  async *list(folder = '', options: api.ReadOptions = {}): AsyncGenerator<api.ObjectInfo> {
    yield* await list(this.#allowed(), normalizeFolder(folder), options)
  }

  async changes(options: api.FeedOptions = {}): Promise<api.FeedPage> {
    return changes(this.#allowed(), this.news, options)
  }

  async remove(name: string, options: api.ChangeOptions = {}): Promise<api.RemoveResult> {
    return remove(this.#allowed(), normalizeName(name), options)
  }

  async move(from: string, to: string, options: api.ChangeOptions = {}): Promise<api.MoveResult> {
    return rename(this.#allowed(), normalizeName(from), normalizeName(to), options)
  }

  async history(name: string, options: api.ReadOptions = {}): Promise<api.HistoryEntry[]> {
    const { keyring, versions } = await this.#versions(normalizeName(name), options)
    return versions.map((record) => describeVersion(keyring, record))
  }

  async restore(typed: string, options: api.RestoreOptions = {}): Promise<api.RestoreResult> {
    const name = normalizeName(typed)
    const { signal } = options
    checkCounts({ version: options.version })
    const version =
      options.version ??
      (await this.#versions(name, { signal, strict: true })).versions.slice(1).find(exists)?.version
    if (version === undefined) throw new NotFoundError(`no earlier version of ${quoted(name)} is kept`)
    const old = await this.get(name, { version, signal })
    return {
      ...(await this.put(
        name,
        { open: () => old, size: old.size },
        { ...options, attributes: old.attributes },
      )),
      restoredVersion: version,
    }
  }

  async inspect(name: string, options: api.OperationOptions = {}): Promise<api.SymbolDownload> {
    return inspect(this.#allowed(), normalizeName(name), options)
  }

  async scrub({ repair, force, signal, onProgress }: api.ScrubOptions = {}): Promise<api.ScrubReport> {
    if (force && !repair) throw new InvalidInputError('only a repair can be forced')
    return new Scrub(this.#allowed(), { repair, force, signal, onProgress }).run()
  }

  async refresh(options: api.RefreshOptions = {}): Promise<api.RefreshReport> {
    return refresh(this.#allowed(), options)
  }

  async #versions(name: string, options: api.ReadOptions) {
    const { keyring, record } = await find(this.#allowed(), name, options)
    if (record.version === 0) throw new NotFoundError(`no object has ever been called ${quoted(name)}`)
    return { keyring, versions: await keptVersions(this.#context, record, options.signal) }
  }

  #allowed(): Context {
    if (!this.isAllowed) throw new NotAllowedError('this member only stores: it may not read or write')
    return this.#context
  }
}
