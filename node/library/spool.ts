import { type FileHandle, open, rm } from 'node:fs/promises'
import { join } from 'node:path'
import type { Content } from '../../protocol/api.ts'
import { type Source, SourceUsedUp } from '../../protocol/coordinator/objects/source.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { decrypt, encrypt, KEY_BYTES, NONCE_BYTES, TAG_BYTES } from '../../protocol/sealing/cipher.ts'
import { rechunk } from '../../protocol/support/bytes.ts'
import { randomBytes, randomId } from '../../protocol/support/ids.ts'
import { ignore, unattended } from '../../protocol/support/waiting.ts'
import { systemRandom } from '../os/system.ts'

const CHUNK_BYTES = 64 * 1024
const STORED_CHUNK_BYTES = NONCE_BYTES + TAG_BYTES + CHUNK_BYTES
const CHUNKS_IN_MEMORY = 64
/** The spool leaves this much of the disk free, so that this node's own peer still has room for the write. */
const SYMBOL_ROOM_BYTES = 16 * 2 ** 20

export interface SpoolPlace {
  folder: string
  hasRoom(bytes: number): Promise<boolean>
}

/** Lends `use` the content as a source that can be read again. */
export async function withSource<T>(
  content: Content,
  place: SpoolPlace,
  use: (source: Source) => Promise<T>,
): Promise<T> {
  const bytes = typeof content === 'string' ? Buffer.from(content) : content
  if (bytes instanceof Uint8Array) return use({ open: () => slices(bytes), size: bytes.length })
  if (typeof bytes === 'function') return use({ open: bytes })
  if (!(Symbol.asyncIterator in Object(bytes))) {
    throw new InvalidInputError(
      'content must be a Uint8Array, a string, an async iterable or a function that returns one',
    )
  }
  const spool = new Spool(bytes, place)
  return use(spool).finally(() => spool.close())
}

function* slices(bytes: Uint8Array): Generator<Uint8Array> {
  for (let at = 0; at < bytes.length; at += 16 * CHUNK_BYTES) yield bytes.subarray(at, at + 16 * CHUNK_BYTES)
}

/** Remembers a stream as it is read: the start in memory, the rest in a file, under a key that is never stored. */
class Spool implements Source {
  readonly #chunks: AsyncIterator<Uint8Array>
  readonly #key = randomBytes(systemRandom, KEY_BYTES)
  readonly #path: string
  readonly #first: Uint8Array[] = []
  #latest: Uint8Array | undefined
  #count = 0
  #hasEnded = false
  #pulling: Promise<void> | undefined
  #file: Promise<FileHandle> | undefined
  /** Without room for a copy the write still goes ahead; it only cannot start again. */
  #isComplete = true

  constructor(
    stream: AsyncIterable<Uint8Array>,
    private readonly place: SpoolPlace,
  ) {
    this.#chunks = rechunk(stream, CHUNK_BYTES)
    this.#path = join(place.folder, randomId(systemRandom))
    // Reading starts at once, because a Node stream that fails with no reader ends the process.
    this.#pulling = unattended(this.#pull())
  }

  async *open(): AsyncGenerator<Uint8Array> {
    for (let index = 0; ; index++) {
      // An abandoned reading may have left a pull under way, whose chunk must not be lost.
      while (index === this.#count && !this.#hasEnded) {
        this.#pulling ??= this.#pull()
        await this.#pulling
      }
      if (index === this.#count) return
      yield this.#first[index] ??
        (index === this.#count - 1 && this.#latest ? this.#latest : await this.#load(index))
    }
  }

  async close(): Promise<void> {
    this.#isComplete = false
    // Not awaited: a stream that has stalled would never answer.
    this.#chunks.return?.().catch(ignore)
    if (!this.#file) return
    await this.#file.then((file) => file.close(), ignore)
    await rm(this.#path, { force: true })
  }

  /** If it fails, it stays in `#pulling`, so that no later reading takes the failure for the end. */
  async #pull(): Promise<void> {
    const next = await this.#chunks.next()
    if (next.done) {
      this.#hasEnded = true
    } else {
      if (this.#count < CHUNKS_IN_MEMORY) this.#first.push(next.value)
      else if (this.#latest && this.#count > CHUNKS_IN_MEMORY) await this.#save(this.#count - 1, this.#latest)
      this.#latest = next.value
      this.#count++
    }
    this.#pulling = undefined
  }

  /** The last chunk stays in memory, so all that are saved are full. */
  async #save(index: number, chunk: Uint8Array): Promise<void> {
    try {
      const hasRoom = this.#isComplete && (await this.place.hasRoom(STORED_CHUNK_BYTES + SYMBOL_ROOM_BYTES))
      // The spool may have been closed during that wait.
      if (!hasRoom || !this.#isComplete) throw new Error('no room')
      this.#file ??= open(this.#path, 'wx+', 0o600)
      const { nonce, tag, ciphertext } = encrypt(this.#key, String(index), chunk, 0, systemRandom)
      await (await this.#file).writev([nonce, tag, ciphertext], positionOf(index))
    } catch {
      this.#isComplete = false
      await this.#file?.then((file) => file.truncate()).catch(ignore)
    }
  }

  async #load(index: number): Promise<Uint8Array> {
    const stored = Buffer.alloc(STORED_CHUNK_BYTES)
    if (this.#isComplete) await (await this.#file)?.read(stored, 0, stored.length, positionOf(index))
    const seal = {
      nonce: stored.subarray(0, NONCE_BYTES),
      tag: stored.subarray(NONCE_BYTES, NONCE_BYTES + TAG_BYTES),
    }
    const chunk = decrypt(this.#key, String(index), seal, stored.subarray(NONCE_BYTES + TAG_BYTES))
    if (chunk) return chunk
    throw new SourceUsedUp(
      'the write had to start again, and this disk was too full to keep a copy of the stream; nothing changed',
    )
  }
}

function positionOf(index: number): number {
  return (index - CHUNKS_IN_MEMORY) * STORED_CHUNK_BYTES
}
