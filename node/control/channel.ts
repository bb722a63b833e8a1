import type { Socket } from 'node:net'
import type { Progress } from '../../protocol/api.ts'
import { FormatError } from '../../protocol/errors.ts'
import { totalLength } from '../../protocol/wire/messages.ts'
import { unpackError } from './errors.ts'
import { type Frame, FrameReader, frameHead } from './frames.ts'
import { HEARTBEAT_MS } from './limits.ts'
import { Mailbox } from './mailbox.ts'
import type { Message, QuickAnswer, QuickCall } from './messages.ts'
import { type Piece, Streams } from './streams.ts'

const MAX_UNREAD_MESSAGES = 4

/** One end of a control connection. */
export class Channel {
  readonly streams: Streams
  onProgress?: (progress: Progress) => void
  /** A throw closes the connection. */
  onQuick?: (message: QuickCall | QuickAnswer, bytes: Uint8Array) => void
  private readonly closer = new AbortController()
  private readonly inbox = new Mailbox<Message>(MAX_UNREAD_MESSAGES)
  private silentBeats = 0
  private watchdog?: NodeJS.Timeout

  /** `lost` makes the error for a connection that the other end has left. */
  constructor(
    private readonly socket: Socket,
    lost: () => Error,
  ) {
    this.streams = new Streams((message, bytes) => this.send(message, bytes), this.closed)
    const frames = new FrameReader()
    socket.on('data', (piece) => {
      this.silentBeats = 0
      try {
        for (const frame of frames.read(piece)) this.receive(frame)
      } catch (error) {
        this.close(error)
      }
    })
    for (const event of ['error', 'close']) socket.on(event, () => this.closed.aborted || this.close(lost()))
  }

  get closed(): AbortSignal {
    return this.closer.signal
  }

  /** Resolves once `bytes` may be reused. Never rejects: a broken connection shows in `closed`. */
  send(message: Message, bytes: Piece = []): Promise<void> {
    const parts = Array.isArray(bytes) ? bytes : [bytes]
    return new Promise((resolve) => {
      if (this.closed.aborted) return resolve()
      try {
        const pieces = [frameHead(message, totalLength(parts)), ...parts]
        this.socket.cork()
        for (const [index, piece] of pieces.entries())
          this.socket.write(piece, index === parts.length ? () => resolve() : undefined)
        this.socket.uncork()
      } catch (error) {
        this.close(error)
        resolve()
      }
    })
  }

  /** Like `send`, but all that is sent in this turn of the event loop leaves as one write. */
  sendSoon(message: Message, bytes?: Uint8Array): Promise<void> {
    if (this.socket.writableCorked === 0) {
      this.socket.cork()
      setImmediate(() => this.socket.uncork())
    }
    return this.send(message, bytes)
  }

  /** For news that the next message makes stale: dropped, not queued, if the other end is not reading. */
  notify(message: Message): void {
    if (!this.socket.writableNeedDrain) void this.send(message)
  }

  /** The next message, which must be of one of these types. A `failure` is thrown as its error. */
  async expect<T extends Message['type']>(...types: T[]): Promise<Extract<Message, { type: T }>> {
    const message = await this.inbox.take()
    if (message.type === 'failure') throw unpackError(message.error)
    if (!types.some((type) => type === message.type)) {
      throw new FormatError(`expected the control message ${types.join(' or ')}`)
    }
    return message as Extract<Message, { type: T }>
  }

  /**
   * Closes the connection once the other end has been silent for this long. It counts beats and reads no
   * clock, so that time which this process spent suspended is not held against the other.
   */
  limitSilence(limitMs: number, silent: () => Error): void {
    clearInterval(this.watchdog)
    this.silentBeats = 0
    if (this.closed.aborted) return
    this.watchdog = setInterval(() => {
      if (++this.silentBeats * HEARTBEAT_MS >= limitMs) this.close(silent())
    }, HEARTBEAT_MS).unref()
  }

  allowSilence(): void {
    clearInterval(this.watchdog)
  }

  /** Whatever waits on this connection gets `reason`. */
  close(reason: unknown = new Error('the control connection is closed')): void {
    if (this.closed.aborted) return
    this.allowSilence()
    this.inbox.fail(reason)
    this.closer.abort(reason)
    this.socket.destroy()
  }

  private receive({ message, bytes }: Frame): void {
    if ('stream' in message) this.streams.receive(message, bytes)
    else if (message.type === 'progress') this.onProgress?.(message.progress)
    else if (this.onQuick && 'id' in message) this.onQuick(message, bytes)
    else if (message.type !== 'heartbeat') this.inbox.put(message)
  }
}
