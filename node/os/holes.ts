import { ftruncateSync, read } from 'node:fs'
import { promisify } from 'node:util'
import { totalLength } from '../../protocol/wire/messages.ts'
import { loadAddon } from '../platform/addons.ts'
import { writeRun } from './write-all.ts'

/** The block of most file systems, and so the smallest hole. */
const PAGE_BYTES = 4096
const ZEROS = Buffer.alloc(PAGE_BYTES)

const readAt = promisify(read)

interface Run {
  position: number
  chunks: Uint8Array[]
  isZero: boolean
}

/** Writes a file from its start, and leaves a hole for each page of zeros. So a sparse file stays sparse. */
export class HoleWriter {
  #isMarkedSparse = false

  /** `size` is the file's before the first write. */
  constructor(
    readonly descriptor: number,
    private size: number,
  ) {}

  /** Like `writeRun`. */
  async write(
    chunks: Uint8Array[],
    position: number,
    uncached?: Parameters<typeof writeRun>[3],
  ): Promise<void> {
    for (const run of runsOf(chunks, position)) {
      const end = run.position + totalLength(run.chunks)
      const isHole =
        run.isZero && (run.position >= this.size || (await this.#readsAsZeros(run.position, end)))
      if (!isHole) await writeRun(this.descriptor, run.chunks, run.position, uncached)
      else if (end > this.size) this.#extendTo(end)
      this.size = Math.max(this.size, end)
    }
  }

  /** An earlier try may have left a hole there, or the bytes of another version. */
  async #readsAsZeros(start: number, end: number): Promise<boolean> {
    const buffer = Buffer.alloc(end - start)
    await readAt(this.descriptor, buffer, 0, buffer.length, start)
    return buffer.equals(Buffer.alloc(buffer.length))
  }

  #extendTo(size: number): void {
    try {
      // Windows leaves holes only in a file that is marked for them. Elsewhere this does nothing.
      if (!this.#isMarkedSparse) loadAddon('fs-native-extensions').sparseSync(this.descriptor)
    } catch {
      // This disk has no holes, and stores the zeros.
    }
    this.#isMarkedSparse = true
    ftruncateSync(this.descriptor, size)
  }
}

/** Cuts the chunks where they change between data and zeros, at the edges of the file's pages. */
function runsOf(chunks: Uint8Array[], position: number): Run[] {
  const runs: Run[] = []
  for (const chunk of chunks) {
    const pageEndAfter = (at: number) =>
      Math.min(chunk.length, at + PAGE_BYTES - ((position + at) % PAGE_BYTES))
    const isZeroAt = (at: number) =>
      chunk[at] === 0 && ZEROS.compare(chunk, at, pageEndAfter(at), 0, pageEndAfter(at) - at) === 0
    for (let start = 0, end = 0; start < chunk.length; start = end) {
      const isZero = isZeroAt(start)
      do end = pageEndAfter(end)
      while (end < chunk.length && isZeroAt(end) === isZero)
      const [last, part] = [runs.at(-1), chunk.subarray(start, end)]
      if (last?.isZero === isZero) last.chunks.push(part)
      else runs.push({ position: position + start, chunks: [part], isZero })
    }
    position += chunk.length
  }
  return runs
}
