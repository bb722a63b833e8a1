import type { Stream } from '@libp2p/interface'
import type { Traffic } from '../../protocol/api.ts'
import { MAX_BYTES_IN_FLIGHT, MAX_REQUESTS_IN_FLIGHT } from '../../protocol/limits.ts'
import { Request, Response } from '../../protocol/schema/index.ts'
import { encodeInParts } from '../../protocol/schema/runtime.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { notAMember } from '../../protocol/wire/admission.ts'
import type { Tap } from './emulated-line.ts'
import { expectedBytes, Frames, framed } from './frames.ts'

/** A member needs up to four. The rest allow for streams that have died unnoticed. */
export const MAX_STREAMS_PER_MEMBER = 8
const STRANGER_LINGER_MS = 1000
const TRICKLE_MS = 1000

export type Handler = (senderId: string, request: Request) => Promise<Response>

/** The answering end of the members' streams. One that breaks a limit or sends nonsense is ended. */
export class Server {
  readonly #streams = new Map<string, Set<Frames>>()

  /** `onUnfinished` hears of bytes that complete no request, and returns whether the sender wants notices. */
  constructor(
    private readonly isMember: (id: string) => boolean,
    private readonly handle: Handler,
    private readonly onUnfinished: (senderId: string) => boolean,
    private readonly traffic: Traffic,
  ) {}

  serve(stream: Stream, senderId: string, tap?: Tap): void {
    if (!this.isMember(senderId)) {
      turnAway(stream)
      return
    }
    const streams = this.#streams.get(senderId) ?? new Set()
    this.#streams.set(senderId, streams)
    let waitingSinceMs: number | undefined
    const noteUnfinished = () => {
      if (waitingSinceMs === undefined) return
      const wantsNotice = this.onUnfinished(senderId)
      if (!wantsNotice || performance.now() - waitingSinceMs < TRICKLE_MS) return
      waitingSinceMs = performance.now()
      frames.send(Response.encode({ id: 0, epoch: 0 }))
    }
    const onBytes = () => {
      waitingSinceMs ??= performance.now()
      queueMicrotask(noteUnfinished)
    }
    const inFlight = { requests: 0, bytes: 0 }

    const onFrame = (frame: Uint8Array) => {
      waitingSinceMs = undefined
      const request = Request.decode(frame)
      const costBytes = frame.length + expectedBytes(request)
      inFlight.bytes += costBytes
      if (++inFlight.requests > MAX_REQUESTS_IN_FLIGHT || inFlight.bytes > MAX_BYTES_IN_FLIGHT) {
        throw new Error('too much is in flight')
      }
      this.handle(senderId, request)
        .then((response) => {
          inFlight.requests--
          inFlight.bytes -= costBytes
          frames.send(...encodeInParts(response, Response.codec()))
        })
        .catch((error) => frames.end(error))
    }
    const onEnd = () => streams.delete(frames)
    const frames: Frames = new Frames(stream, this.traffic, { onFrame, onBytes, onEnd }, tap)
    const [oldest] = streams.add(frames)
    if (streams.size > MAX_STREAMS_PER_MEMBER) oldest?.end()
  }

  shutOut(memberId: string): void {
    for (const frames of this.#streams.get(memberId) ?? []) frames.end()
    this.#streams.delete(memberId)
  }
}

/** Reads nothing from a stranger, but sends it the reason, which helps whoever has set a node up wrongly. */
function turnAway(stream: Stream): void {
  stream.addEventListener('message', ignore)
  stream.send(framed(Response.encode({ id: 0, epoch: 0, refusal: notAMember().reply })))
  setTimeout(() => stream.abort(notAMember()), STRANGER_LINGER_MS).unref()
}
