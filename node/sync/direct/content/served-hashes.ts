import { LRUCache } from 'lru-cache'
import type { Clock } from '../../../../protocol/environment.ts'
import { NO_BYTES } from '../../../../protocol/support/bytes.ts'
import { Notifier } from '../../../../protocol/support/notifier.ts'
import { CHUNK_BYTES } from '../../limits.ts'
import type { LocalReader } from '../../local/local-reader.ts'
import { Hasher } from '../../state/blocks.ts'
import type { SharedFolder } from '../shared-folder.ts'
import { CACHED_HASH_BYTES, HASHING_WAIT_MS, MAX_HASHED_AT_ONCE } from './limits.ts'

/** What an entry costs beside its hashes. */
const ENTRY_BYTES = 256

/** The block hashes of the contents that this member serves: from the ledger, or else computed once for all readers. */
export class ServedHashes {
  readonly #cache = new LRUCache<string, Uint8Array>({
    maxSize: CACHED_HASH_BYTES,
    sizeCalculation: ({ length }) => Math.min(ENTRY_BYTES + length, CACHED_HASH_BYTES),
  })
  readonly #computing = new Map<string, Notifier>()

  constructor(
    private readonly clock: Clock,
    private readonly stopping: AbortSignal,
  ) {}

  /** Undefined if they are not ready yet, and empty if the file no longer has that content. */
  async of(folder: SharedFolder, hash: string, size: number): Promise<Uint8Array | undefined> {
    const key = `${size} ${hash}`
    const known = this.#cache.get(key) ?? folder.digestOf(hash)?.blocks
    if (known?.length) {
      // The ledger decrypts them anew each time.
      this.#cache.set(key, known)
      return known
    }
    if (!known) {
      if (!this.#computing.has(key) && this.#computing.size < MAX_HASHED_AT_ONCE)
        void this.#compute(key, () => blocksOf(folder.openContent(hash), hash, size, this.stopping))
      await this.#computing.get(key)?.after(0, this.clock, HASHING_WAIT_MS)
    }
    const blocks = this.#cache.get(key)
    // A failure is told once, since the file may get that content back.
    if (blocks?.length === 0) this.#cache.delete(key)
    return blocks
  }

  async #compute(key: string, read: () => Promise<Uint8Array>): Promise<void> {
    const done = new Notifier()
    this.#computing.set(key, done)
    this.#cache.set(
      key,
      await Promise.resolve()
        .then(read)
        .catch(() => NO_BYTES),
    )
    this.#computing.delete(key)
    done.notify()
  }
}

/** It reads only `size` bytes, since the file may have grown since it had that hash. */
async function blocksOf(file: LocalReader | undefined, hash: string, size: number, stopping: AbortSignal) {
  if (!file) return NO_BYTES
  try {
    const hasher = new Hasher()
    const buffer = Buffer.allocUnsafe(Math.min(size, CHUNK_BYTES))
    for (let offset = 0; offset < size; offset += CHUNK_BYTES) {
      const length = Math.min(CHUNK_BYTES, size - offset)
      const chunk = await file.read(offset, length, buffer)
      if (chunk.length < length || stopping.aborted) return NO_BYTES
      hasher.update(chunk)
    }
    const digest = hasher.digest()
    return digest.hash === hash ? digest.blocks : NO_BYTES
  } finally {
    await file.close()
  }
}
