import type { Connection, Stream } from '@libp2p/interface'
import type { Traffic } from '../../protocol/api.ts'
import { Request, Response } from '../../protocol/schema/index.ts'
import { notAMember } from '../../protocol/wire/admission.ts'
import { isBootstrap } from '../../protocol/wire/messages.ts'
import { ClientStream } from './client-stream.ts'
import type { Tap } from './emulated-line.ts'
import { Frames } from './frames.ts'
import type { Handler } from './server.ts'

export const BOOTSTRAP_PROTOCOL = '/rwmesh/door/1.0.0'
/** Long enough for the members to decide on a newcomer. */
const MAX_VISIT_MS = 60_000
const MAX_STRANGERS = 16
const MAX_VISITS_PER_MEMBER = 8

/**
 * Answers nodes that this one may not know: a newcomer with an invitation, or a member that joined while this node was
 * away. Anyone may connect, so a stream carries one request, and few are open at a time.
 */
export class BootstrapServer {
  /** By member id, or '' for all strangers. */
  readonly #visits = new Map<string, Set<Frames>>()

  constructor(
    private readonly isMember: (id: string) => boolean,
    private readonly handle: Handler,
    private readonly traffic: Traffic,
  ) {}

  serve(stream: Stream, senderId: string, tap?: Tap): void {
    const group = this.isMember(senderId) ? senderId : ''
    const visits = this.#visits.get(group) ?? new Set()
    this.#visits.set(group, visits)
    let hasAsked = false

    const onFrame = (frame: Uint8Array) => {
      const request = Request.decode(frame)
      if (hasAsked || !isBootstrap(request)) throw notAMember()
      hasAsked = true
      this.handle(senderId, request)
        .then((response) => frames.send(Response.encode(response)))
        .catch((error) => frames.end(error))
    }
    const timer = setTimeout(() => frames.end(), MAX_VISIT_MS).unref()
    const onEnd = () => {
      clearTimeout(timer)
      visits.delete(frames)
    }
    const frames: Frames = new Frames(stream, this.traffic, { onFrame, onEnd }, tap)
    const [oldest] = visits.add(frames)
    if (visits.size > (group === '' ? MAX_STRANGERS : MAX_VISITS_PER_MEMBER)) oldest?.end()
  }

  stop(): void {
    for (const visits of this.#visits.values()) for (const frames of visits) frames.end()
  }
}

export async function bootstrapRequest(
  connection: Connection,
  request: Request,
  traffic: Traffic,
  tap?: Tap,
): Promise<Response> {
  const opening = connection.newStream(BOOTSTRAP_PROTOCOL, { signal: AbortSignal.timeout(MAX_VISIT_MS) })
  const clientStream = new ClientStream(opening, traffic, undefined, tap)
  const timer = setTimeout(() => clientStream.end(), MAX_VISIT_MS)
  return clientStream.request(request).finally(() => {
    clearTimeout(timer)
    clientStream.end()
  })
}
