import type { Progress } from '../../protocol/api.ts'
import { FormatError } from '../../protocol/errors.ts'
import type { Channel } from './channel.ts'
import { Mailbox } from './mailbox.ts'
import type { CallMessage, CallRequest, CallResult } from './messages.ts'
import { Streams } from './streams.ts'

/** A download has one result before its bytes and one after. */
const MAX_RESULTS = 2

/** The calls that are open on one channel. Either end has one, and gives each message to its call. */
export class Multiplexer {
  readonly calls = new Map<number, OpenCall>()

  /** Only the daemon has an `onRequest`. */
  constructor(
    readonly channel: Channel,
    onRequest?: (request: CallRequest, bytes: Uint8Array) => void,
  ) {
    channel.onCallMessage = (message, bytes) => {
      // A message for a call that this end has closed was already on its way, and is dropped.
      if (message.type !== 'call') this.calls.get(message.id)?.receive(message, bytes)
      else if (onRequest && !this.calls.has(message.id)) onRequest(message, bytes)
      else throw new FormatError('a control call came unasked')
    }
    channel.closed.addEventListener('abort', () => {
      for (const call of this.calls.values()) call.close(channel.closed.reason)
    })
  }
}

/** One end of one call. */
export class OpenCall {
  readonly channel: Channel
  readonly results = new Mailbox<{ result: CallResult; bytes: Uint8Array }>(MAX_RESULTS)
  onProgress?: (progress: Progress) => void
  onClose?: (reason: unknown) => void
  private madeStreams?: Streams
  private closed?: { reason: unknown }

  constructor(
    private readonly multiplexer: Multiplexer,
    readonly id: number,
  ) {
    this.channel = multiplexer.channel
    multiplexer.calls.set(id, this)
  }

  get isOpen(): boolean {
    return !this.closed
  }

  /** Made on first use, since a small call has none. */
  get streams(): Streams {
    this.madeStreams ??= new Streams(this.channel, this.id)
    if (this.closed) this.madeStreams.close(this.closed.reason)
    return this.madeStreams
  }

  receive(message: Exclude<CallMessage, CallRequest>, bytes: Uint8Array): void {
    if ('stream' in message) this.streams.receive(message, bytes)
    else if (message.type === 'leave') this.close(new Error('the client has left the call'))
    else {
      if (message.progress) this.report(message.progress)
      if (message.type === 'result' && this.isOpen) this.results.put({ result: message, bytes })
    }
  }

  /** Closes the call at both ends. */
  leave(reason: unknown = CALL_OVER): void {
    if (this.isOpen) void this.channel.send({ type: 'leave', id: this.id })
    this.close(reason)
  }

  /** Whatever still waits on this call gets `reason`. */
  close(reason: unknown = CALL_OVER): void {
    if (!this.isOpen) return
    this.closed = { reason }
    this.multiplexer.calls.delete(this.id)
    this.results.fail(reason)
    this.madeStreams?.close(reason)
    this.onClose?.(reason)
  }

  /** A listener that throws ends its own call, and not the others on the channel. */
  private report(progress: Progress): void {
    try {
      this.onProgress?.(progress)
    } catch (error) {
      this.leave(error)
    }
  }
}

/** Why a call closes when all has gone well. It is made once, since a stack trace costs more than a small call. */
export const CALL_OVER = new Error('the call is over')
