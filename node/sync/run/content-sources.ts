import type { Progress } from '../../../protocol/api.ts'
import { ignore, sleep } from '../../../protocol/support/waiting.ts'
import type { LocalBytes } from '../../os/partial-file.ts'
import type { FolderContext } from '../context.ts'
import type { SharedFolder, Source } from '../direct/shared-folder.ts'
import { attempt, StaleError, unlessStale } from '../errors.ts'
import { MAX_RETRY_MS, OFFER_REST_MS } from '../limits.ts'
import type { WriteContent } from '../local/drafts.ts'
import { LocalReader } from '../local/local-reader.ts'
import type { Scanner } from '../local/scanner.ts'
import type { Remote } from '../plan/entries.ts'
import { childOf } from '../plan/names.ts'
import type { Offered } from '../plan/open-offers.ts'
import { STORE } from '../plan/vectors.ts'
import type { Digest } from '../state/blocks.ts'

export interface Fetching {
  path: string
  remote: Remote
  like?: string
  partial?: LocalBytes
  signal: AbortSignal
  onProgress(progress: Progress): void
}

/** Where a content can be had without the store: from another file here, from a neighbour, or from a parcel. */
export class ContentSources {
  constructor(
    private readonly context: FolderContext & { scanner: Scanner },
    private readonly shared: () => SharedFolder,
  ) {}

  canGive(path: string, { edit, hash }: Remote): boolean {
    return (
      this.context.trees.replica.offers.sourcesOf(path, edit).length > 0 || this.#pathWith(hash) !== undefined
    )
  }

  /** Whether only a neighbour's word tells what the content is. The store's own digests can then check it. */
  isUnvouched({ edit, hash }: Remote): boolean {
    return hash === undefined && edit.writer === STORE
  }

  /** A synced file or link that had this content when sync last read it. */
  open(hash: string): LocalReader | undefined {
    const { scanner, trees } = this.context
    const path = this.#pathWith(hash)
    const local = path === undefined ? undefined : trees.fileAsSynced(path)
    if (path === undefined || !local) return undefined
    return attempt(() => LocalReader.openExactly(scanner.diskPath(path), local, this.context))
  }

  /** It throws `StaleError` if none of them gives all of the content. */
  async fetch(fetching: Fetching, write: WriteContent): Promise<Digest> {
    const digest = (await this.#copy(fetching, write)) ?? (await this.#ask(fetching, write))
    if (!digest) throw new StaleError()
    return digest
  }

  #pathWith(hash: string | undefined): string | undefined {
    const { trees } = this.context
    for (const path of hash === undefined ? [] : trees.byContent.get(hash))
      if (
        trees.fileAsSynced(path) &&
        trees.synced.get(path)?.kind !== 'folder' &&
        !trees.leavesAlone(path, false) &&
        !trees.rules.doubtOf?.(path, false)
      )
        return path
    return undefined
  }

  async #copy({ remote, signal, onProgress }: Fetching, write: WriteContent): Promise<Digest | undefined> {
    const { hash, size } = remote
    const reader = hash === undefined ? undefined : this.open(hash)
    if (!reader) return undefined
    async function* chunks(from: LocalReader) {
      for await (const chunk of from.range({ offset: 0, length: size }, true)) {
        signal.throwIfAborted()
        yield chunk
      }
    }
    const digest = await unlessStale(write(chunks(reader))).finally(() => reader.close())
    if (digest?.hash === hash) {
      onProgress({ doneBytes: size, skippedBytes: size })
      return digest
    }
    const path = this.#pathWith(hash)
    if (path !== undefined) this.context.scanner.readAgain(path)
    return undefined
  }

  async #ask(fetching: Fetching, write: WriteContent): Promise<Digest | undefined> {
    const { trees, direct, prefix } = this.context
    const { path, remote, ...rest } = fetching
    const { edit, size } = remote
    const offers = () => trees.replica.offers.sourcesOf(path, edit) as [Source, Offered][]
    const hash = remote.hash ?? offers()[0]?.[1].edit.entry?.hash
    if (hash === undefined || !direct) return undefined
    const wanted = {
      name: childOf(prefix, path),
      size,
      hash,
      author: edit.author,
      folder: this.shared(),
      ...rest,
    }
    const neighbours = () => offers().filter(([source]) => !source.read)
    const attemptWith = async (tried: typeof offers, chunks: AsyncIterable<Uint8Array>) => {
      const digest = await unlessStale(write(chunks))
      if (digest?.hash === hash) return digest
      for (const [, offer] of tried()) this.#rest(path, offer)
      return undefined
    }
    const holders = () => neighbours().map(([{ member }]) => member.id)
    const fetched =
      neighbours().length > 0 && (await attemptWith(neighbours, direct.content.fetch(wanted, holders)))
    if (fetched) return fetched
    for (const parcel of offers()) {
      const digest =
        parcel[0].read && (await attemptWith(() => [parcel], atMost(size, parcel[0].read(wanted))))
      if (digest) return digest
    }
    return undefined
  }

  /** An offer whose content does not come must not keep the path from other edits. */
  #rest(path: string, offer: Offered): void {
    const { trees, clock, wakeUp, signal } = this.context
    const set = (isResting: boolean) => {
      if (signal.aborted) return
      offer.isResting = isResting
      trees.replica.reconsider(path)
      wakeUp.notify()
    }
    set(true)
    const restMs = Math.min(OFFER_REST_MS * 2 ** offer.failures++, MAX_RETRY_MS)
    sleep(clock, restMs, signal).then(() => set(false), ignore)
  }
}

async function* atMost(size: number, chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  let left = size
  for await (const chunk of chunks) {
    left -= chunk.length
    if (left < 0) throw new StaleError()
    yield chunk
  }
  if (left > 0) throw new StaleError()
}
