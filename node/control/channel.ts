import type { Socket } from 'node:net'
import { FormatError } from '../../protocol/errors.ts'
import { totalLength } from '../../protocol/wire/messages.ts'
import { unpackError } from '../packed-errors.ts'
import { type Frame, FrameReader, frameHead } from './frames.ts'
import { CONTROL_HEARTBEAT_MS, MAX_INLINE_BYTES } from './limits.ts'
import { Mailbox } from './mailbox.ts'
import type { CallMessage, Message } from './messages.ts'

const MAX_UNREAD_MESSAGES = 4

/** One end of a control connection. */
export class Channel {
  /** Set once the handshake is done. A throw closes the channel. */
  onCallMessage?: (message: CallMessage, bytes: Uint8Array) => void
  private readonly closer = new AbortController()
  private readonly inbox = new Mailbox<Message>(MAX_UNREAD_MESSAGES)
  private silentBeats = 0
  private watchdog?: NodeJS.Timeout

  /** `lost` makes the error for a connection that the other end has left. */
  constructor(
    private readonly socket: Socket,
    lost: () => Error,
  ) {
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

  /**
   * Resolves once `bytes` may be reused. A broken connection shows only in `closed`, and a message over the limit throws.
   * Small messages wait for the end of this turn of the event loop, so that many calls share one system call.
   */
  send(message: Message, bytes: Uint8Array | Uint8Array[] = []): Promise<void> {
    const { socket } = this
    const parts = Array.isArray(bytes) ? bytes : [bytes]
    const byteCount = totalLength(parts)
    const pieces = [frameHead(message, byteCount), ...parts]
    return new Promise((resolve) => {
      if (this.closed.aborted) return resolve()
      if (socket.writableCorked === 0) {
        socket.cork()
        setImmediate(() => socket.uncork())
      }
      for (const [index, piece] of pieces.entries())
        socket.write(piece, index === parts.length ? () => resolve() : undefined)
      if (byteCount > MAX_INLINE_BYTES) socket.uncork()
    })
  }

  /** For news that the next message makes stale: dropped, not queued, if the other end is not reading. */
  notify(message: Message): void {
    if (!this.socket.writableNeedDrain) void this.send(message)
  }

  /** The next message that is not part of a call, which must be of one of these types. A `failure` is thrown as its error. */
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
      if (++this.silentBeats * CONTROL_HEARTBEAT_MS >= limitMs) this.close(silent())
    }, CONTROL_HEARTBEAT_MS).unref()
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
    if (this.onCallMessage && 'id' in message) this.onCallMessage(message, bytes)
    else if (message.type !== 'heartbeat') this.inbox.put(message)
  }
}
