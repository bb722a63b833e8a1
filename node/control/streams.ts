import { FormatError } from '../../protocol/errors.ts'
import { type PackedError, packError, unpackError } from './errors.ts'
import { MAX_CHUNK_BYTES, MAX_STREAMS_PER_CALL, WINDOW_CHUNKS } from './limits.ts'
import { Mailbox } from './mailbox.ts'
import type { ByteRange, StreamMessage } from './messages.ts'

/** A buffer may be reused once the next piece is asked for. An array must fit in one chunk, and never change. */
export type Piece = Uint8Array | Uint8Array[]
export type Source = (range?: ByteRange) => AsyncIterable<Piece> | Iterable<Piece>
type Send = (message: StreamMessage, bytes?: Piece) => Promise<void>
type Arrival = { bytes: Uint8Array } | { bytes?: undefined; error?: PackedError }

const CREDIT = {}

/**
 * Byte streams over one connection. The reader grants a credit for each chunk that it takes, so a slow
 * reader slows the source while the socket is still read, and the other end's death is noticed at once.
 */
export class Streams {
  private source?: Source
  private readonly credits = new Map<number, Mailbox<typeof CREDIT>>()
  private readonly readings = new Map<number, Mailbox<Arrival>>()
  private nextStream = 0
  /** What the offered source threw, if it did. */
  sourceError?: unknown

  constructor(
    private readonly send: Send,
    private readonly closed: AbortSignal,
  ) {
    closed.addEventListener('abort', () => {
      for (const mailbox of [...this.credits.values(), ...this.readings.values()]) mailbox.fail(closed.reason)
    })
  }

  offer(source: Source): void {
    this.source = source
  }

  /** Reads what the other end offers. It ends only on that end's word: a lost connection throws. */
  async *read(range?: ByteRange): AsyncGenerator<Uint8Array> {
    this.closed.throwIfAborted()
    const stream = this.nextStream++
    const arrivals = new Mailbox<Arrival>(WINDOW_CHUNKS + 1)
    this.readings.set(stream, arrivals)
    try {
      void this.send({ type: 'open', stream, range })
      for (;;) {
        const arrival = await arrivals.take()
        if (arrival.bytes === undefined) {
          if (arrival.error) throw unpackError(arrival.error)
          return
        }
        void this.send({ type: 'more', stream })
        yield arrival.bytes
      }
    } finally {
      this.readings.delete(stream)
      void this.send({ type: 'cancel', stream })
    }
  }

  receive(message: StreamMessage, bytes: Uint8Array): void {
    const { stream } = message
    switch (message.type) {
      case 'open':
        if (!this.source || this.credits.has(stream) || this.credits.size === MAX_STREAMS_PER_CALL) {
          throw new FormatError('a control stream cannot be opened now')
        }
        void this.serve(stream, this.source, message.range)
        break
      case 'more':
        this.credits.get(stream)?.put(CREDIT)
        break
      case 'cancel':
        this.credits.get(stream)?.fail(new Error('the reader has left'))
        this.credits.delete(stream)
        break
      case 'chunk':
        this.readings.get(stream)?.put({ bytes })
        break
      case 'end':
        this.readings.get(stream)?.put({ error: message.error })
    }
  }

  private async serve(stream: number, source: Source, range?: ByteRange): Promise<void> {
    const credits = new Mailbox<typeof CREDIT>(WINDOW_CHUNKS)
    for (let count = 0; count < WINDOW_CHUNKS; count++) credits.put(CREDIT)
    this.credits.set(stream, credits)
    const isWanted = () => this.credits.has(stream) && !this.closed.aborted
    try {
      for await (const piece of source(range)) {
        for (const chunk of Array.isArray(piece) ? [piece] : chunksOf(piece)) {
          await credits.take()
          if (!isWanted()) return
          const sent = this.send({ type: 'chunk', stream }, chunk)
          if (!Array.isArray(piece)) await sent
        }
      }
      await this.send({ type: 'end', stream })
    } catch (error) {
      if (!isWanted()) return
      this.sourceError = error
      await this.send({ type: 'end', stream, error: packError(error) })
    } finally {
      this.credits.delete(stream)
    }
  }
}

export async function concatenated(chunks: AsyncIterable<Uint8Array>): Promise<Uint8Array> {
  const parts = []
  for await (const chunk of chunks) parts.push(chunk)
  return Buffer.concat(parts)
}

function* chunksOf(bytes: Uint8Array): Generator<Uint8Array> {
  for (let start = 0; start < bytes.length; start += MAX_CHUNK_BYTES)
    yield bytes.subarray(start, start + MAX_CHUNK_BYTES)
}
