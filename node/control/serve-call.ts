import type { GetOptions, Progress } from '../../protocol/api.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { Locks } from '../../protocol/support/locks.ts'
import { totalLength } from '../../protocol/wire/messages.ts'
import { inBatches } from '../os/batches.ts'
import { packError } from '../packed-errors.ts'
import { MAX_CHUNK_BYTES, MAX_INLINE_BYTES } from './limits.ts'
import type { CallRequest, CallResult } from './messages.ts'
import { METHODS } from './methods.ts'
import { CALL_OVER, type OpenCall } from './multiplexer.ts'
import { concatenated, type Piece } from './streams.ts'

const PROGRESS_INTERVAL_MS = 50
const GATHERED_BYTES = 512 * 1024
const JSON_ARRAY_LENGTH = 64 * 1024

/** What the server lends to the calls of one channel. */
export interface CallHost {
  /** Waits while the node starts, and throws if it takes no more calls. */
  part(name: string): Promise<object | undefined>
  onError(error: unknown): void
  /** The latest `abortGroup`, and what aborts its calls. */
  group?: { id: number; aborter: AbortController }
}

/** The daemon's end of one call. The operation is aborted if the client leaves the call or goes away. */
export class ServedCall {
  private readonly aborter: AbortController

  constructor(
    private readonly host: CallHost,
    private readonly call: OpenCall,
    private readonly request: CallRequest,
    private readonly inline: Uint8Array,
  ) {
    const { abortGroup: id } = request
    if (id !== undefined && host.group?.id !== id) host.group = { id, aborter: new AbortController() }
    this.aborter = (id !== undefined && host.group?.aborter) || new AbortController()
    call.onClose = (reason) => reason === CALL_OVER || this.aborter.abort(reason)
  }

  async serve(): Promise<void> {
    const { host } = this
    try {
      await this.run(await host.part(this.request.part))
    } catch (error) {
      if (this.call.isOpen) host.onError(error)
      this.finish({ error: packError(error) })
      // A scrub or a reshape that fails on one object may still be at work on others.
      if (this.request.abortGroup === undefined) this.aborter.abort(error)
    }
  }

  private async run(part: object | undefined): Promise<void> {
    const { request } = this
    const methods = METHODS[request.part] ?? {}
    const signature = Object.hasOwn(methods, request.method) ? methods[request.method] : undefined
    if (!part || !signature) {
      throw new InvalidInputError(
        `the running node is too old to know "${request.method}"; restart it with "rwmesh stop" and "rwmesh run"`,
      )
    }
    // JSON turns an argument that was left out into null.
    const args = signature.args.map((kind, at) =>
      kind === 'content' ? this.content(request.args[at]) : (request.args[at] ?? undefined),
    )
    const value = await Reflect.get(part, request.method).call(part, ...args, this.options())

    if (signature.gives === 'items') return this.stream(inJsonArrays(value))
    if (signature.gives !== 'bytes') return this.finish({ value })
    if (value.size <= MAX_INLINE_BYTES) return this.finish({ value }, await concatenated(value))
    return this.stream(gathered(value), value)
  }

  private content(form: unknown) {
    const read = () => this.call.streams.read()
    return form === 'inline' ? this.inline : form === 'once' ? read() : read
  }

  private options(): GetOptions {
    const { options, wantsProgress, offersReuse } = this.request
    return Object.assign(options, {
      signal: this.aborter.signal,
      onProgress: wantsProgress ? (progress: Progress) => reportSoon(this.call, progress) : undefined,
      reuse: offersReuse ? reuseFrom(this.call, this.inline, Reflect.get(options, 'offset') ?? 0) : undefined,
    })
  }

  /** The call stays open until the client leaves it. `value` goes again at the end, with what a download found on the way. */
  private stream(pieces: AsyncIterable<Piece>, value?: object): Promise<void> {
    const sendResult = () => this.send({ value, streams: true })
    this.call.streams.offer(async function* () {
      yield* pieces
      await sendResult()
    })
    return sendResult()
  }

  /** The call counts as open until its result is written, which bounds the results that wait for a slow client. */
  private finish(outcome: Partial<CallResult>, bytes?: Uint8Array): void {
    void this.send(outcome, bytes).then(() => this.call.close())
  }

  private send({ value, error, streams }: Partial<CallResult>, bytes?: Uint8Array): Promise<void> {
    const { channel, id, isOpen } = this.call
    const progress = unsentProgress.get(this.call)
    unsentProgress.delete(this.call)
    return isOpen
      ? channel.send({ type: 'result', id, value, error, streams, progress }, bytes)
      : Promise.resolve()
  }
}

/** The latest progress of each call, until it goes with the call's result or with the next round of `reportSoon`. */
const unsentProgress = new Map<OpenCall, Progress>()
let isProgressDue = false

/** Thins progress out to what an eye can follow. One timer serves all calls, since most end before it fires. */
function reportSoon(call: OpenCall, latest: Progress): void {
  unsentProgress.set(call, latest)
  if (isProgressDue) return
  isProgressDue = true
  setTimeout(() => {
    for (const [{ channel, id, isOpen }, progress] of unsentProgress)
      if (isOpen) channel.notify({ type: 'progress', id, progress })
    unsentProgress.clear()
    isProgressDue = false
  }, PROGRESS_INTERVAL_MS)
}

/** Every chunk costs both processes a few system calls, so a stripe at a time is too little. */
async function* gathered(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Piece> {
  for await (const batch of inBatches(chunks, GATHERED_BYTES)) {
    if (totalLength(batch) > MAX_CHUNK_BYTES) yield* batch
    else yield batch
  }
}

/** Lets a listing of any length travel as a stream. Each chunk is a whole JSON array. */
async function* inJsonArrays(items: AsyncIterable<unknown>): AsyncGenerator<Piece> {
  let listed = ''
  for await (const item of items) {
    listed += `${listed && ','}${JSON.stringify(item)}`
    if (listed.length < JSON_ARRAY_LENGTH) continue
    yield [Buffer.from(`[${listed}]`)]
    listed = ''
  }
  yield [Buffer.from(`[${listed}]`)]
}

/**
 * `first` came with the call, and is what the client has at `start`. For anything else the client is asked, one range
 * at a time, since a download reads further ahead than a call may have streams.
 */
function reuseFrom({ streams }: OpenCall, first: Uint8Array, start: number): GetOptions['reuse'] {
  const turns = new Locks()
  return async (offset, length) =>
    offset >= start && offset + length <= start + first.length
      ? first.subarray(offset - start, offset - start + length)
      : turns.run('', () => concatenated(streams.read({ offset, length })))
}
