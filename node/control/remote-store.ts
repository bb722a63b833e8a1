import type {
  Content,
  Download,
  GetOptions,
  ObjectInfo,
  OperationOptions,
  PutOptions,
  Store,
  WriteResult,
} from '../../protocol/api.ts'
import { OutcomeUnknownError } from '../../protocol/errors.ts'
import { NodeUnavailableError } from '../errors.ts'
import type { Channel } from './channel.ts'
import { packError } from './errors.ts'
import { fromJsonLines } from './json-lines.ts'
import type { Call } from './messages.ts'
import { isQuickGet, isQuickPut, QuickLine, UnansweredError } from './quick-calls.ts'
import { concatenated, type Source } from './streams.ts'

type CallOptions = OperationOptions & Pick<GetOptions, 'reuse'>

/**
 * A `Store` that a daemon runs. Each call has a connection of its own, which `connect` opens, except that
 * small puts and gets that ask for no progress share one.
 */
export function remoteStore(connect: (signal?: AbortSignal) => Promise<Channel>): Store {
  /** The latest line. A signal closes its connection, so only calls with the same signal can share it. */
  let shared: { signal?: AbortSignal; opening: Promise<QuickLine | undefined> } | undefined

  return {
    put,
    patch: (name, content, options) => change('patch', [name], options, content),
    get,
    stat: (name, options) => query('stat', [name], options),
    list: (folder = '', options) => items('list', [folder], options),
    remove: (name, options) => change('remove', [name], options),
    move: (from, to, options) => change('move', [from, to], options),
    history: (name, options) => query('history', [name], options),
    restore: (name, options) => change('restore', [name], options),
    scrub: (options) => query('scrub', [], options),
    refresh: (options) => query('refresh', [], options),
    inspect: (name, options) => download('inspect', [name], options),
    status: (options) => query('status', [], options),
    changes: (options) => query('changes', [], options),
    survey: (options) => query('survey', [], options),
    invite: (options) => query('invite', [], options),
    revoke: (name, options) => query('revoke', [name], options),
    replace: (old, spare, options) => query('replace', [old, spare], options),
    reshape: (options) => query('reshape', [], options),
  }

  async function put(name: string, content: Content, options: PutOptions = {}): Promise<WriteResult> {
    const { signal, ...rest } = options
    const line = isQuickPut(content, options) ? await lineFor(signal) : undefined
    if (!line?.hasRoom) return change('put', [name], options, content)
    try {
      return (await line.call('put', name, rest, content as Uint8Array)).value as WriteResult
    } catch (error) {
      throw error instanceof UnansweredError ? outcomeUnknown(error) : error
    }
  }

  async function get(name: string, options: GetOptions = {}): Promise<Download> {
    const { signal, reuse, ...rest } = options
    if (!isQuickGet(options)) return download('get', [name], options)
    const { offset = 0, length } = options
    const offer = reuse && (await reuse(offset, length))?.subarray(0, length)
    const line = await lineFor(signal)
    if (!line?.hasRoom) return download('get', [name], options)
    const { value, bytes } = await line.call('get', name, rest, offer)
    return {
      ...(value as ObjectInfo & Pick<Download, 'damagedPeers'>),
      bytes: async () => bytes,
      async *[Symbol.asyncIterator]() {
        if (bytes.length > 0) yield bytes
      },
    }
  }

  async function lineFor(signal?: AbortSignal): Promise<QuickLine | undefined> {
    if (!shared || shared.signal !== signal)
      shared = { signal, opening: connect(signal).then(QuickLine.open) }
    const used = shared
    let line: QuickLine | undefined
    let isSpent = true
    try {
      line = await used.opening
      isSpent = line?.isClosed === true
    } finally {
      // This call makes do without, and the next one opens another.
      if (isSpent && shared === used) shared = undefined
    }
    return line
  }

  async function begin(method: keyof Store, args: unknown[], all: CallOptions = {}, content?: Content) {
    const { signal, onProgress, reuse, ...options } = all
    const channel = await connect(signal)
    channel.onProgress = onProgress
    const call: Call = { type: 'call', method, args, options }
    if (content !== undefined) {
      channel.streams.offer(sourceOf(content))
      call.content = typeof content === 'object' && Symbol.asyncIterator in content ? 'once' : 'reopenable'
    }
    if (reuse) {
      channel.streams.offer(async function* (range) {
        const offer = range && (await reuse(range.offset, range.length))
        if (offer) yield offer.subarray(0, range.length)
      })
      call.offersReuse = true
    }
    void channel.send(call)
    return channel
  }

  async function query<T>(...call: Parameters<typeof begin>): Promise<T> {
    const channel = await begin(...call)
    return resultOf<T>(channel).finally(() => channel.close())
  }

  async function change<T>(...call: Parameters<typeof begin>): Promise<T> {
    const channel = await begin(...call)
    try {
      return await resultOf<T>(channel)
    } catch (error) {
      if (error instanceof NodeUnavailableError) throw outcomeUnknown(error)
      // If the content's own error has come back, the caller gets the original and not the copy.
      const { sourceError } = channel.streams
      throw sourceError && packError(sourceError).message === packError(error).message ? sourceError : error
    } finally {
      channel.close()
    }
  }

  /** The bytes can be read once. */
  async function download<T>(...call: Parameters<typeof begin>) {
    const channel = await begin(...call)
    const chunks = () => bodyOf(channel, async () => Object.assign(facts, await resultOf(channel)))
    const facts: T & AsyncIterable<Uint8Array> & { bytes(): Promise<Uint8Array> } = {
      ...(await resultOf<T>(channel)),
      [Symbol.asyncIterator]: chunks,
      bytes: () => concatenated(chunks()),
    }
    return facts
  }

  async function* items<T>(...call: Parameters<typeof begin>): AsyncGenerator<T> {
    const channel = await begin(...call)
    await resultOf(channel)
    yield* fromJsonLines<T>(bodyOf(channel))
  }
}

function outcomeUnknown({ message }: Error): OutcomeUnknownError {
  return new OutcomeUnknownError(`the write may still take effect, so check with "rwmesh stat": ${message}`)
}

async function resultOf<T>(channel: Channel): Promise<T> {
  try {
    return (await channel.expect('result')).value as T
  } catch (error) {
    channel.close()
    throw error
  }
}

async function* bodyOf(channel: Channel, afterwards?: () => Promise<unknown>): AsyncGenerator<Uint8Array> {
  try {
    yield* channel.streams.read()
    await afterwards?.()
  } finally {
    channel.close()
  }
}

function sourceOf(content: Content): Source {
  if (typeof content === 'function') return content
  if (typeof content === 'string') return () => [Buffer.from(content)]
  return () => (content instanceof Uint8Array ? [content] : content)
}
