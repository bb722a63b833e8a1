/**
 * Small puts and gets, many at a time on one connection, with their content inside the message.
 * A connection of its own would cost a small file more than storing it does.
 */
import type { ChangeOptions, GetOptions, Store } from '../../protocol/api.ts'
import { FormatError, InvalidInputError } from '../../protocol/errors.ts'
import { NodeUnavailableError } from '../errors.ts'
import type { Channel } from './channel.ts'
import { packError, unpackError } from './errors.ts'
import { MAX_QUICK_BYTES, MAX_QUICK_CALLS, QUICK_IDLE_MS } from './limits.ts'
import type { QuickAnswer, QuickCall } from './messages.ts'

/** The call that turns a connection into a line. A daemon that is too old refuses it like any unknown one. */
export const OPEN_LINE = 'quickCalls'

export interface Answered {
  value: object
  bytes: Uint8Array
}

/** The connection was lost after the call was sent, so a write may still take effect. */
export class UnansweredError extends NodeUnavailableError {}

type Waiting = { resolve(answered: Answered): void; reject(error: unknown): void }

/** The client's end. It closes itself once it is idle. */
export class QuickLine {
  private readonly waiting = new Map<number, Waiting>()
  private readonly idle: NodeJS.Timeout
  private nextId = 0

  /** Undefined if the daemon is too old for it. */
  static async open(channel: Channel): Promise<QuickLine | undefined> {
    void channel.send({ type: 'call', method: OPEN_LINE, args: [], options: {} })
    try {
      await channel.expect('result')
      return new QuickLine(channel)
    } catch (error) {
      channel.close()
      if (error instanceof InvalidInputError) return undefined
      throw error
    }
  }

  private constructor(private readonly channel: Channel) {
    this.idle = setTimeout(() => this.waiting.size === 0 && channel.close(), QUICK_IDLE_MS).unref()
    channel.onQuick = (message, bytes) => {
      const call = this.waiting.get(message.id)
      if (message.type !== 'answer' || !call) throw new FormatError('a control message came unasked')
      this.waiting.delete(message.id)
      if (this.waiting.size === 0) this.idle.refresh()
      if (message.error) call.reject(unpackError(message.error))
      else call.resolve({ value: Object(message.value), bytes })
    }
    channel.closed.addEventListener('abort', () => {
      const { reason } = channel.closed
      const error = reason instanceof NodeUnavailableError ? new UnansweredError(reason.message) : reason
      for (const call of this.waiting.values()) call.reject(error)
    })
  }

  get isClosed(): boolean {
    return this.channel.closed.aborted
  }

  get hasRoom(): boolean {
    return !this.isClosed && this.waiting.size < MAX_QUICK_CALLS
  }

  call(method: QuickCall['method'], name: string, options: object, content?: Uint8Array): Promise<Answered> {
    const id = this.nextId++
    void this.channel.sendSoon({ type: 'quick', id, method, name, options }, content)
    return new Promise((resolve, reject) => this.waiting.set(id, { resolve, reject }))
  }
}

/** The daemon's end. The calls are aborted if the client goes away. */
export function serveQuickCalls(store: Store, channel: Channel, isStopping: () => boolean): Promise<void> {
  let unanswered = 0
  const serve = async (call: QuickCall, content: Uint8Array) => {
    const answer: QuickAnswer = { type: 'answer', id: call.id }
    let bytes: Uint8Array | undefined
    try {
      if (isStopping()) throw new NodeUnavailableError('the node is stopping')
      ;({ value: answer.value, bytes } = await run(store, call, content, channel.closed))
    } catch (error) {
      answer.error = packError(error)
    }
    await channel.sendSoon(answer, bytes)
    unanswered--
  }
  channel.onQuick = (message, content) => {
    // Twice the limit: a client may have read answers that the system has not yet reported as written.
    if (message.type !== 'quick' || content.length > MAX_QUICK_BYTES || ++unanswered > 2 * MAX_QUICK_CALLS)
      throw new FormatError('a quick call is over the limit')
    void serve(message, content)
  }
  return channel.send({ type: 'result', value: null })
}

export function isQuickGet(options: GetOptions): options is GetOptions & { length: number } {
  const { length, onProgress } = options
  return length !== undefined && length <= MAX_QUICK_BYTES && !onProgress
}

export function isQuickPut(content: unknown, { onProgress }: ChangeOptions): content is Uint8Array {
  return content instanceof Uint8Array && content.length <= MAX_QUICK_BYTES && !onProgress
}

async function run(
  store: Store,
  { method, name, options }: QuickCall,
  content: Uint8Array,
  signal: AbortSignal,
) {
  if (method === 'put') return { value: await store.put(name, content, { ...options, signal }) }
  if (method !== 'get' || !isQuickGet(options)) throw new FormatError('that is no quick call')
  const { offset: start = 0 } = options
  const reuse = async (offset: number) => (offset < start ? undefined : content.subarray(offset - start))
  const download = await store.get(name, { ...options, signal, ...(content.length > 0 && { reuse }) })
  return { bytes: await download.bytes(), value: download }
}
