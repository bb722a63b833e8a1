import type { Connection } from '@libp2p/interface'
import { ignore } from '../../protocol/support/waiting.ts'

/** No node speaks this protocol. The other end refuses it, and that shows that the connection is alive. */
const NO_PROTOCOL = '/rwmesh/are-you-there'
const ANSWER_MS = 3000
const ANSWER_MS_BEHIND_CIRCUITS = 10_000

const beingChecked = new WeakSet<Connection>()

export function carriesCircuits({ streams }: Connection): boolean {
  return streams.some(({ protocol, status }) => status === 'open' && protocol?.startsWith('/libp2p/circuit/'))
}

export async function dropIfDead(connection: Connection): Promise<void> {
  if (beingChecked.has(connection)) return
  beingChecked.add(connection)
  const signal = AbortSignal.timeout(carriesCircuits(connection) ? ANSWER_MS_BEHIND_CIRCUITS : ANSWER_MS)
  // On a slow link the refusal may queue behind bulk data, which is as good a sign of life.
  const hasHeard = watchForTraffic(connection)
  await connection
    .newStream(NO_PROTOCOL, { signal })
    .then((stream) => stream.close())
    .catch(ignore)
  if (!hasHeard() && signal.aborted) connection.abort(new Error('the connection leads nowhere'))
  beingChecked.delete(connection)
}

/** Returns a function that stops listening, and tells whether anything came in meanwhile. */
export function watchForTraffic(connection: Connection): () => boolean {
  // The first listener of a stream consumes what it has buffered, so this joins only streams that have one.
  const streams = connection.streams.filter(
    (stream) => /^\/(rwmesh|libp2p\/circuit)\//.test(stream.protocol) && stream.listenerCount('message') > 0,
  )
  let hasHeard = false
  const note = () => {
    hasHeard = true
  }
  for (const stream of streams) stream.addEventListener('message', note)
  return () => {
    for (const stream of streams) stream.removeEventListener('message', note)
    return hasHeard
  }
}
