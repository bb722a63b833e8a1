import type { Content, GetOptions } from '../../protocol/api.ts'
import { BusyError, OutcomeUnknownError } from '../../protocol/errors.ts'
import { extended } from '../../protocol/support/extended.ts'
import { NodeUnavailableError } from '../errors.ts'
import { packError, unpackError } from '../packed-errors.ts'
import type { Channel } from './channel.ts'
import { MAX_CALLS_PER_CHANNEL, MAX_INLINE_BYTES } from './limits.ts'
import type { ContentForm } from './messages.ts'
import { METHODS, type Parts, type Signature } from './methods.ts'
import { Multiplexer, OpenCall } from './multiplexer.ts'
import { concatenated } from './streams.ts'

/** The parts of the daemon at the other end of `channel`, with a function for each entry of `METHODS`. */
export function remoteParts(channel: Channel): Parts {
  const multiplexer = new Multiplexer(channel)
  let nextId = 0

  function begin(
    part: string,
    method: string,
    signature: Signature,
    given: unknown[],
    offer?: Uint8Array,
  ): OpenCall {
    const { signal, onProgress, reuse, ...options }: GetOptions = given[signature.args.length] ?? {}
    signal?.throwIfAborted()
    channel.closed.throwIfAborted()
    // A full session must still be able to detach.
    if (multiplexer.calls.size >= MAX_CALLS_PER_CHANNEL && part !== 'session')
      throw new BusyError(`a session may have ${MAX_CALLS_PER_CHANNEL} calls at once; let some end first`)

    const call = new OpenCall(multiplexer, nextId++)
    call.onProgress = onProgress
    const group = signal && joinAbortGroup(call, signal)
    // A call also leaves, and then alone, if its reader stops early or its progress listener throws.
    const abortGroup = signature.gives === 'write' && !onProgress ? group : undefined
    try {
      const at = signature.args.indexOf('content')
      const content = at === -1 ? undefined : offerContent(call, given[at] as Content)
      const args = signature.args.map((_, index) => (index === at ? content?.form : given[index]))
      if (reuse) offerReuse(call, reuse)
      const [wantsProgress, offersReuse] = [onProgress && true, reuse && true]
      void channel.send(
        { type: 'call', id: call.id, part, method, args, options, wantsProgress, offersReuse, abortGroup },
        content?.inline ?? offer,
      )
      return call
    } catch (error) {
      call.close()
      throw error
    }
  }

  return mapValues(METHODS, (methods, part) =>
    mapValues(methods, (signature, method) => {
      const receive = RECEIVERS[signature.gives]
      return (...given: unknown[]) =>
        receive((offer) => begin(part, method, signature, given, offer), given[signature.args.length] ?? {})
    }),
  ) as unknown as Parts
}

/** Makes a call with `begin`, and turns its results into what the method gives. */
type Receiver = (begin: (offer?: Uint8Array) => OpenCall, options: GetOptions) => unknown

const RECEIVERS: Record<Signature['gives'], Receiver> = {
  value: async (begin) => (await nextResult(begin())).result.value,

  async write(begin) {
    const call = begin()
    try {
      return (await nextResult(call)).result.value
    } catch (error) {
      if (error instanceof NodeUnavailableError && error === call.channel.closed.reason) {
        throw new OutcomeUnknownError(
          `the write may still take effect, so check with "rwmesh stat": ${error.message}`,
        )
      }
      // If the content's own error has come back, the caller gets the original and not the copy.
      const { sourceError } = call.streams
      throw sourceError && packError(sourceError).message === packError(error).message ? sourceError : error
    }
  },

  /** The bytes can be read once. */
  async bytes(begin, { reuse, offset = 0 }) {
    // The start of what `reuse` offers goes with the call, so the daemon need not ask for it if the object is small.
    const call = begin(reuse && (await reuse(offset, MAX_INLINE_BYTES))?.subarray(0, MAX_INLINE_BYTES))
    const { result, bytes } = await nextResult(call)
    async function* chunks(): AsyncGenerator<Uint8Array> {
      if (result.streams) Object.assign(download, yield* streamOf(call))
      else if (bytes.length > 0) yield bytes
    }
    const download = extended(Object(result.value), {
      [Symbol.asyncIterator]: () => leavingOnReturn(call, chunks()),
      bytes: () => concatenated(chunks()),
    })
    return download
  },

  async *items(begin) {
    const call = begin()
    await nextResult(call)
    for await (const chunk of streamOf(call)) yield* JSON.parse(new TextDecoder().decode(chunk))
  },
}

async function nextResult(call: OpenCall) {
  const arrival = await call.results.take()
  if (!arrival.result.streams) call.close()
  if (arrival.result.error) throw unpackError(arrival.result.error)
  return arrival
}

/** Gives the chunks that follow the first result, and returns the value of the second. */
async function* streamOf(call: OpenCall): AsyncGenerator<Uint8Array, unknown> {
  try {
    yield* call.streams.read()
    return (await call.results.take()).result.value
  } finally {
    call.leave()
  }
}

/** A generator that has not begun runs no `finally`, so a download that is given up unread would keep its call open. */
function leavingOnReturn(call: OpenCall, chunks: AsyncGenerator<Uint8Array>): AsyncIterator<Uint8Array> {
  return { next: () => chunks.next(), return: () => chunks.return(undefined).finally(() => call.leave()) }
}

/** The open calls that share a signal. They share one listener too, since a signal searches its listeners one by one. */
interface AbortGroup {
  id: number
  calls: Set<OpenCall>
}

const abortGroups = new WeakMap<AbortSignal, AbortGroup>()
let nextGroupId = 0

/** Makes `call` leave when `signal` aborts, and gives the id of their group. */
function joinAbortGroup(call: OpenCall, signal: AbortSignal): number {
  const group = abortGroups.get(signal) ?? { id: nextGroupId++, calls: new Set() }
  if (!abortGroups.has(signal)) {
    abortGroups.set(signal, group)
    signal.addEventListener('abort', () => {
      for (const each of group.calls) each.leave(signal.reason)
    })
  }
  group.calls.add(call)
  call.onClose = () => group.calls.delete(call)
  return group.id
}

function offerContent(call: OpenCall, given: Content): { form: ContentForm; inline?: Uint8Array } {
  const content = typeof given === 'string' ? Buffer.from(given) : given
  const isBytes = content instanceof Uint8Array
  if (isBytes && content.length <= MAX_INLINE_BYTES) return { form: 'inline', inline: content }
  call.streams.offer(typeof content === 'function' ? content : () => (isBytes ? [content] : content))
  return { form: isBytes || typeof content === 'function' ? 'reopenable' : 'once' }
}

function offerReuse(call: OpenCall, reuse: NonNullable<GetOptions['reuse']>): void {
  call.streams.offer(async function* (range) {
    const offer = range && (await reuse(range.offset, range.length))
    if (offer) yield offer.subarray(0, range.length)
  })
}

function mapValues<From, To>(record: Record<string, From>, map: (value: From, key: string) => To) {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [key, map(value, key)]))
}
