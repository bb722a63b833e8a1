import { buffer } from 'node:stream/consumers'
import type { Content, OperationOptions, Store } from '../../protocol/api.ts'
import { OutcomeUnknownError } from '../../protocol/errors.ts'
import type { Channel } from './channel.ts'
import { NodeUnavailableError, packError } from './errors.ts'
import { fromJsonLines } from './json-lines.ts'
import type { Call } from './messages.ts'
import type { Source } from './streams.ts'

/** A `Store` that a daemon runs. Each call has a connection of its own, which `connect` opens. */
export function remoteStore(connect: (signal?: AbortSignal) => Promise<Channel>): Store {
  return {
    put: (name, content, options) => change('put', [name], options, content),
    patch: (name, content, options) => change('patch', [name], options, content),
    get: (name, options) => download('get', [name], options),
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

  async function begin(method: keyof Store, args: unknown[], all: OperationOptions = {}, content?: Content) {
    const { signal, onProgress, ...options } = all
    const channel = await connect(signal)
    channel.onProgress = onProgress
    const call: Call = { type: 'call', method, args, options }
    if (content !== undefined) {
      channel.streams.offer(sourceOf(content))
      call.content = typeof content === 'object' && Symbol.asyncIterator in content ? 'once' : 'reopenable'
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
      if (error instanceof NodeUnavailableError) {
        throw new OutcomeUnknownError(
          `the write may still take effect, so check with "rwmesh stat": ${error.message}`,
        )
      }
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
      bytes: () => buffer(chunks()),
    }
    return facts
  }

  async function* items<T>(...call: Parameters<typeof begin>): AsyncGenerator<T> {
    const channel = await begin(...call)
    await resultOf(channel)
    yield* fromJsonLines<T>(bodyOf(channel))
  }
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
