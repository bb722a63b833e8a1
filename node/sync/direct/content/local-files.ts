import { posix } from 'node:path'
import { NO_BYTES } from '../../../../protocol/support/bytes.ts'
import { Background, ignore } from '../../../../protocol/support/waiting.ts'
import { attempt } from '../../errors.ts'
import type { LocalReader } from '../../local/local-reader.ts'
import type { Local } from '../../plan/entries.ts'
import type { SharedFolder, Wanted } from '../shared-folder.ts'
import { MAX_OPEN_SOURCES, MIN_SLICE_BYTES } from './limits.ts'
import type { Supply } from './recipe.ts'

/** A file on this disk that may have some of the wanted bytes. */
export interface Candidate extends Supply {
  size: number
  /** Its block hashes, if the ledger has them. */
  hashes(): Uint8Array | undefined
}

interface Listed {
  folder: SharedFolder
  path: string
  local: Local
}

/** The files that one download reads. Only a few are open at a time. */
export class LocalFiles {
  /** It stays open, so that it can still be read if sync moves it meanwhile. */
  readonly like: Candidate | undefined
  readonly #likeReader: LocalReader | undefined
  /** The one that was opened first is closed first. */
  readonly #open = new Map<Listed, LocalReader>()
  readonly #closing = new Background()
  #isClosed = false

  constructor(
    private readonly wanted: Wanted,
    private readonly folders: () => Iterable<SharedFolder>,
  ) {
    const { folder, like } = wanted
    const reader = like === undefined ? undefined : attempt(() => folder.openFile(like))
    this.#likeReader = reader
    this.like = reader && candidateOf(folder, reader.local, () => reader)
  }

  /** Looks at no more than `maxListed` files, and gives how many that were. The likeliest come first. */
  others(maxListed: number): { candidates: Candidate[]; listedCount: number } {
    const { folder: own, like, name } = this.wanted
    const likenessOf = likenessTo(name)
    const found: (Listed & { likeness: number })[] = []
    let listedCount = 0
    for (const folder of new Set([own, ...this.folders()])) {
      for (const [path, local] of folder === own || folder.isSharing ? folder.files() : []) {
        if (listedCount >= maxListed) break
        listedCount++
        const isReadable = local.kind === 'file' && !local.blocked && local.size >= MIN_SLICE_BYTES
        if (isReadable && !(folder === own && path === like))
          found.push({ folder, path, local, likeness: likenessOf(`${folder.prefix}/${path}`) })
      }
    }
    found.sort((a, b) => b.likeness - a.likeness || b.local.mtimeMs - a.local.mtimeMs)
    const candidates = found.map((file) => candidateOf(file.folder, file.local, () => this.#readerOf(file)))
    return { candidates, listedCount }
  }

  async close(): Promise<void> {
    this.#isClosed = true
    for (const reader of [this.#likeReader, ...this.#open.values()]) if (reader) this.#close(reader)
    await this.#closing.idle()
  }

  #readerOf(file: Listed): LocalReader | undefined {
    if (this.#isClosed || this.#open.has(file)) return this.#open.get(file)
    const [oldest] = this.#open
    if (oldest && this.#open.size >= MAX_OPEN_SOURCES) {
      this.#open.delete(oldest[0])
      this.#close(oldest[1])
    }
    const reader = attempt(() => file.folder.openFile(file.path))
    if (reader) this.#open.set(file, reader)
    return reader
  }

  /** A reader finishes the reads that it has begun. */
  #close(reader: LocalReader): void {
    this.#closing.track(reader.close()).catch(ignore)
  }
}

function candidateOf(
  folder: SharedFolder,
  { size, hash }: Local,
  open: () => LocalReader | undefined,
): Candidate {
  return {
    size,
    hashes: () => (hash === undefined ? undefined : folder.digestOf(hash)?.blocks),
    read: async (offset, length, into) =>
      (await open()?.read(offset, length, into).catch(ignore)) ?? NO_BYTES,
  }
}

/** A copy that was edited tends to keep the start of its name, then its type, then its folder. */
function likenessTo(name: string): (other: string) => number {
  const { dir, ext, name: stem } = posix.parse(`/${name}`)
  const [start, folder] = [stem.slice(0, 4), `${dir.slice(1)}/`]
  return (other) => {
    const base = other.lastIndexOf('/') + 1
    const isBeside = base === folder.length && other.startsWith(folder)
    const sharesStem = other.startsWith(stem, base)
    return (
      (sharesStem ? 4 : 0) +
      (other.startsWith(start, base) ? 3 : 0) +
      (other.endsWith(ext) ? 2 : 0) +
      (isBeside ? 1 : 0)
    )
  }
}
