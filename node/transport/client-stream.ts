import type { Stream } from '@libp2p/interface'
import type { Traffic } from '../../protocol/api.ts'
import { MAX_BYTES_IN_FLIGHT, MAX_FRAME_BYTES, MAX_REQUESTS_IN_FLIGHT } from '../../protocol/limits.ts'
import { Request, Response } from '../../protocol/schema/index.ts'
import { encodeInParts } from '../../protocol/schema/runtime.ts'
import { totalLength } from '../../protocol/wire/messages.ts'
import type { Tap } from './emulated-line.ts'
import { expectedBytes, Frames } from './frames.ts'
import { Pace } from './pace.ts'

interface PendingRequest extends Omit<PromiseWithResolvers<Response>, 'promise'> {
  id: number
  frame: Uint8Array[] | undefined
  costBytes: number
}

/**
 * The asking end of one long-lived stream. libp2p gives a sender no dependable back-pressure, so this class holds
 * requests back while too many are unanswered.
 */
export class ClientStream {
  hasEnded = false
  readonly #waiting: PendingRequest[] = []
  readonly #inFlight = new Map<number, PendingRequest>()
  readonly #answered = new Pace()
  #bytesInFlight = 0
  #bytesUnanswered = 0
  #lastId = 0
  #frames: Frames | undefined

  constructor(opening: Promise<Stream>, traffic: Traffic, onBytes?: () => void, tap?: Tap) {
    const attach = (stream: Stream) => {
      const onFrame = (frame: Uint8Array) => this.#receive(frame)
      this.#frames = new Frames(stream, traffic, { onFrame, onBytes, onEnd: () => this.end() }, tap)
      if (this.hasEnded) this.#frames.end()
      else this.#sendWaiting()
    }
    opening.then(attach, () => this.end())
  }

  get isIdle(): boolean {
    return this.#bytesUnanswered === 0
  }

  /** Whether another batch would have to wait. */
  get isFull(): boolean {
    return this.#bytesUnanswered > MAX_BYTES_IN_FLIGHT - MAX_FRAME_BYTES / 2
  }

  get isFast(): boolean {
    return this.#answered.isFast
  }

  request(request: Request): Promise<Response> {
    this.#lastId = (this.#lastId % 0xffff_ffff) + 1
    const id = this.#lastId
    const frame = encodeInParts({ ...request, id }, Request.codec())
    const costBytes = totalLength(frame) + expectedBytes(request)
    this.#bytesUnanswered += costBytes
    return new Promise((resolve, reject) => {
      this.#waiting.push({ id, frame, costBytes, resolve, reject })
      this.#sendWaiting()
    })
  }

  end(): void {
    this.hasEnded = true
    this.#frames?.end()
    const error = new Error('the stream ended')
    for (const pending of this.#takeAll()) pending.reject(error)
  }

  #sendWaiting(): void {
    for (let [pending] = this.#waiting; pending?.frame && this.#frames; [pending] = this.#waiting) {
      if (
        this.#inFlight.size >= MAX_REQUESTS_IN_FLIGHT ||
        this.#bytesInFlight + pending.costBytes > MAX_BYTES_IN_FLIGHT
      )
        return
      this.#waiting.shift()
      this.#inFlight.set(pending.id, pending)
      this.#bytesInFlight += pending.costBytes
      this.#frames.send(...pending.frame)
      pending.frame = undefined
    }
  }

  #receive(frame: Uint8Array): void {
    const response = Response.decode(frame)
    // Id 0 refuses the whole stream.
    if (response.id === 0 && response.refusal) {
      for (const pending of this.#takeAll()) pending.resolve(response)
      this.end()
      return
    }
    // With no refusal, id 0 only tells this node that its slow upload is arriving.
    if (response.id === 0) return
    const pending = this.#inFlight.get(response.id)
    if (!pending) throw new Error('a response to no request')
    this.#inFlight.delete(pending.id)
    this.#bytesInFlight -= pending.costBytes
    this.#bytesUnanswered -= pending.costBytes
    this.#answered.count(pending.costBytes)
    pending.resolve(response)
    this.#sendWaiting()
  }

  #takeAll(): PendingRequest[] {
    const all = [...this.#inFlight.values(), ...this.#waiting.splice(0)]
    this.#inFlight.clear()
    return all
  }
}
