import type { GetOptions, Progress, Store } from '../../protocol/api.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { Locks } from '../../protocol/support/locks.ts'
import { totalLength } from '../../protocol/wire/messages.ts'
import { inBatches } from '../os/batches.ts'
import type { Channel } from './channel.ts'
import { toJsonLines } from './json-lines.ts'
import { MAX_CHUNK_BYTES } from './limits.ts'
import type { Call } from './messages.ts'
import type { Parts } from './parts.ts'
import { concatenated, type Piece } from './streams.ts'

const PROGRESS_INTERVAL_MS = 50
const GATHERED_BYTES = 512 * 1024

/** What each method gives back. A new store method needs a line here and one in remote-store.ts. */
const REPLIES: Record<keyof Store, 'value' | 'bytes' | 'items'> = {
  put: 'value',
  patch: 'value',
  get: 'bytes',
  stat: 'value',
  list: 'items',
  remove: 'value',
  move: 'value',
  history: 'value',
  restore: 'value',
  scrub: 'value',
  refresh: 'value',
  inspect: 'bytes',
  status: 'value',
  changes: 'value',
  survey: 'value',
  invite: 'value',
  revoke: 'value',
  replace: 'value',
  reshape: 'value',
}

/** Runs one method for a client. The operation is aborted if the client goes away. */
export async function serveCall(node: Parts & { store: Store }, channel: Channel, call: Call): Promise<void> {
  const target: object = call.part === undefined ? node.store : Object(node[call.part])
  if (!Object.hasOwn(call.part === undefined ? REPLIES : target, call.method)) {
    throw new InvalidInputError(
      `the running node is too old to know "${call.method}"; restart it with "rwmesh stop" and "rwmesh run"`,
    )
  }
  const kind = call.part === undefined ? REPLIES[call.method as keyof Store] : 'value'
  const read = () => channel.streams.read()
  const content = call.content === undefined ? [] : [call.content === 'once' ? read() : read]
  const progress = progressSender(channel)
  const options = {
    ...call.options,
    signal: channel.closed,
    onProgress: progress.report,
    ...(call.offersReuse && { reuse: reuseFrom(channel) }),
  }
  const reply = await Reflect.get(target, call.method).call(target, ...call.args, ...content, options)

  if (kind !== 'value') {
    channel.streams.offer(async function* () {
      yield* kind === 'items' ? toJsonLines(reply) : gathered(reply)
      progress.flush()
      // Again, for what a download has found out on the way.
      if (kind === 'bytes') await channel.send({ type: 'result', value: reply })
    })
  }
  progress.flush()
  await channel.send({ type: 'result', value: kind === 'items' ? null : reply })
}

/** Every chunk costs both processes a few system calls, so a stripe at a time is too little. */
async function* gathered(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Piece> {
  for await (const batch of inBatches(chunks, GATHERED_BYTES)) {
    if (totalLength(batch) > MAX_CHUNK_BYTES) yield* batch
    else yield batch
  }
}

/** Asks the client for one range at a time, since a download reads further ahead than a call may have streams. */
function reuseFrom(channel: Channel): GetOptions['reuse'] {
  const turns = new Locks()
  return (offset, length) => turns.run('', () => concatenated(channel.streams.read({ offset, length })))
}

/** Thins progress out to what an eye can follow. `flush` makes sure that the last of it arrives. */
function progressSender(channel: Channel) {
  let unsent: Progress | undefined
  let sentAt = Number.NEGATIVE_INFINITY
  const flush = () => {
    if (unsent) channel.notify({ type: 'progress', progress: unsent })
    unsent = undefined
    sentAt = performance.now()
  }
  const report = (progress: Progress) => {
    unsent = progress
    if (performance.now() - sentAt >= PROGRESS_INTERVAL_MS) flush()
  }
  return { report, flush }
}
