import { MAX_PAYLOAD_BYTES } from '../../../protocol/limits.ts'
import type { Neighbours } from '../../../protocol/neighbours.ts'
import { type ContentRead, ContentView, RefusalReason } from '../../../protocol/schema/index.ts'
import { NO_BYTES } from '../../../protocol/support/bytes.ts'
import { ignore, orAborted, pipelined } from '../../../protocol/support/waiting.ts'
import { Transfer } from '../../../protocol/traffic/transfer.ts'
import { totalLength } from '../../../protocol/wire/messages.ts'
import { Refusal } from '../../../protocol/wire/refusal.ts'
import { attempt, StaleError } from '../errors.ts'
import type { Runtime } from '../runtime.ts'
import type { Span } from '../state/blocks.ts'
import type { SharedFolder, Wanted } from './shared-folder.ts'

export interface ContentExchangeInit extends Runtime {
  neighbours: Neighbours
  folders(): Iterable<SharedFolder>
}

const PIECES_IN_FLIGHT = 8

/** Gives the content of synced files to other members, and fetches it from them. There is one for each node. */
export class ContentExchange {
  #lastServedMs = -Infinity
  readonly stop: () => void

  constructor(readonly init: ContentExchangeInit) {
    this.stop = init.neighbours.serve('content', async ({ reads }) => {
      if (totalLength(reads) > MAX_PAYLOAD_BYTES)
        throw new Refusal(RefusalReason.MALFORMED, 'it asks for too much')
      this.#lastServedMs = init.clock.elapsed()
      const parts = []
      for (const read of reads) parts.push({ bytes: await this.#read(read) })
      return { parts }
    })
  }

  /** When a neighbour last asked for content, by `clock.elapsed()`. */
  get lastServedMs(): number {
    return this.#lastServedMs
  }

  /**
   * Yields the content from its start. `holders` gives the ids of the members that offer it, which may change meanwhile.
   * It throws `StaleError` once none of them can give the rest.
   */
  async *fetch(wanted: Wanted, holders: () => string[]): AsyncIterable<Uint8Array> {
    const { neighbours } = this.init
    const { hash, size, signal } = wanted
    const transfer = new Transfer(size)
    const dropped = new Set<string>()
    const choose = () => {
      const left = holders().filter((id) => !dropped.has(id))
      const holder = left.find((id) => id !== wanted.author) ?? left[0]
      if (holder === undefined) throw new StaleError('no colleague that is in reach has its content')
      return holder
    }
    function* pieces(): Generator<Span> {
      for (let offset = 0; offset < size; ) {
        const { pieceBytes } = neighbours.paceOf(choose(), 'download')
        const length = Math.min(size - offset, Math.max(1, pieceBytes), MAX_PAYLOAD_BYTES)
        yield { offset, length }
        offset += length
      }
    }
    const read = async (span: Span) => {
      for (;;) {
        const holder = choose()
        const reads = [{ hash, view: ContentView.BYTES, ...span, size: 0, sliceBytes: 0 }]
        const asking = neighbours.ask(holder, 'content', { reads, rate: 0 }, transfer).catch(ignore)
        const bytes = (await orAborted(asking, signal))?.parts[0]?.bytes
        if (bytes?.length === span.length) return bytes
        dropped.add(holder)
      }
    }
    let doneBytes = 0
    try {
      for await (const bytes of pipelined(pieces(), PIECES_IN_FLIGHT, read)) {
        doneBytes += bytes.length
        wanted.onProgress({ doneBytes, totalBytes: size })
        yield bytes
      }
    } finally {
      transfer.isOver = true
    }
  }

  async #read({ hash, offset, length }: ContentRead): Promise<Uint8Array> {
    for (const folder of this.init.folders()) {
      const reader = folder.isSharing ? attempt(() => folder.openContent(hash)) : undefined
      if (reader) return reader.read(offset, length).finally(() => reader.close())
    }
    return NO_BYTES
  }
}
