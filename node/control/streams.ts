import { FormatError } from '../../protocol/errors.ts'
import { joined } from '../../protocol/support/bytes.ts'
import { type PackedError, packError, unpackError } from '../packed-errors.ts'
import type { Channel } from './channel.ts'
import { MAX_CHUNK_BYTES, MAX_STREAMS_PER_CALL, WINDOW_CHUNKS } from './limits.ts'
import { Mailbox } from './mailbox.ts'
import type { ByteRange, StreamMessage } from './messages.ts'

/** A buffer may be reused once the next piece is asked for. An array must fit in one chunk, and never change. */
export type Piece = Uint8Array | Uint8Array[]
type Offer = (range?: ByteRange) => AsyncIterable<Piece> | Iterable<Piece>
type Arrival = { bytes: Uint8Array } | { bytes?: undefined; error?: PackedError }

const CREDIT = {}

/**
 * The byte streams of one call. The reader grants a credit for each chunk that it takes. So a slow reader slows
 * only its own source, while the socket is still read for the other calls.
 */
export class Streams {
  private offered?: Offer
  private readonly credits = new Map<number, Mailbox<typeof CREDIT>>()
  private readonly readings = new Map<number, Mailbox<Arrival>>()
  private nextStream = 0
  private closed?: { reason: unknown }
  /** What the offered source threw, if it did. */
  sourceError?: unknown

  constructor(
    private readonly channel: Channel,
    private readonly callId: number,
  ) {}

  offer(source: Offer): void {
    this.offered = source
  }

  close(reason: unknown): void {
    this.closed = { reason }
    for (const mailbox of this.credits.values()) mailbox.fail(reason)
    for (const mailbox of this.readings.values()) mailbox.fail(reason)
  }

  /** Reads what the other end offers. Only that end's `end` message completes it, and a call that closes sooner throws. */
  async *read(range?: ByteRange): AsyncGenerator<Uint8Array> {
    if (this.closed) throw this.closed.reason
    const [id, stream] = [this.callId, this.nextStream++]
    const arrivals = new Mailbox<Arrival>(WINDOW_CHUNKS + 1)
    this.readings.set(stream, arrivals)
    try {
      void this.channel.send({ type: 'open', id, stream, range })
      for (;;) {
        const arrival = await arrivals.take()
        if (arrival.bytes === undefined) {
          if (arrival.error) throw unpackError(arrival.error)
          return
        }
        if (this.readings.has(stream)) void this.channel.send({ type: 'more', id, stream })
        yield arrival.bytes
      }
    } finally {
      if (this.readings.delete(stream)) void this.channel.send({ type: 'cancel', id, stream })
    }
  }

  receive(message: StreamMessage, bytes: Uint8Array): void {
    const { stream } = message
    switch (message.type) {
      case 'open':
        if (!this.offered || this.credits.has(stream) || this.credits.size === MAX_STREAMS_PER_CALL) {
          throw new FormatError('a control stream cannot be opened now')
        }
        this.serve(stream, this.offered, message.range).catch((error) => this.channel.close(error))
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
        this.readings.delete(stream)
    }
  }

  private async serve(stream: number, source: Offer, range?: ByteRange): Promise<void> {
    const { channel, callId: id } = this
    const credits = new Mailbox<typeof CREDIT>(WINDOW_CHUNKS)
    for (let count = 0; count < WINDOW_CHUNKS; count++) credits.put(CREDIT)
    this.credits.set(stream, credits)
    const isWanted = () => this.credits.has(stream) && !this.closed
    try {
      for await (const piece of source(range)) {
        for (const chunk of Array.isArray(piece) ? [piece] : chunksOf(piece)) {
          await credits.take()
          if (!isWanted()) return
          const sent = channel.send({ type: 'chunk', id, stream }, chunk)
          if (!Array.isArray(piece)) await sent
        }
      }
      await channel.send({ type: 'end', id, stream })
    } catch (error) {
      if (!isWanted()) return
      this.sourceError = error
      await channel.send({ type: 'end', id, stream, error: packError(error) })
    } finally {
      this.credits.delete(stream)
    }
  }
}

export async function concatenated(chunks: AsyncIterable<Uint8Array>): Promise<Uint8Array> {
  const parts = []
  for await (const chunk of chunks) parts.push(chunk)
  return joined(parts)
}

function* chunksOf(bytes: Uint8Array): Generator<Uint8Array> {
  for (let start = 0; start < bytes.length; start += MAX_CHUNK_BYTES)
    yield bytes.subarray(start, start + MAX_CHUNK_BYTES)
}
