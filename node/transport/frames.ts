import type { Stream } from '@libp2p/interface'
import { Uint8ArrayList } from 'uint8arraylist'
import type { Traffic } from '../../protocol/api.ts'
import { MAX_FRAME_BYTES, MAX_PAGE_BYTES, MAX_SEALED_BYTES } from '../../protocol/limits.ts'
import type { Request } from '../../protocol/schema/index.ts'
import { joined } from '../../protocol/support/bytes.ts'
import { totalLength } from '../../protocol/wire/messages.ts'
import type { Passage, Tap } from './emulated-line.ts'
import { Pace } from './pace.ts'
import { ReceiveWindow } from './receive-window.ts'
import { Splitter } from './splitter.ts'

export const PROTOCOL = '/rwmesh/1.0.0'

const HEADER_BYTES = 4
/** More than any reader that keeps to the limits can leave unread. */
const MAX_UNSENT_BYTES = 16 * MAX_FRAME_BYTES
/** Up to this size, copying frames together costs less than encrypting each apart. */
const SMALL_FRAME_BYTES = 16 * 1024
/**
 * Yamux delivers a write only once all of it has come, so on a slow link a long one would look like silence. This size
 * fills one Noise message.
 */
const PIECE_BYTES = 65_500
const FAST_PIECE_BYTES = 8 * PIECE_BYTES

/** The most that a response may bring beyond a record or two. */
export function expectedBytes(request: Request): number {
  const { symbol, readSmall, list, history, feed, bundle, content, listParcels, getParcel, card } = request
  if (bundle) return bundle.parts.filter(({ prepare }) => prepare).length * 2 * MAX_SEALED_BYTES
  if (list || history || feed || listParcels || (card && !card.card)) return MAX_PAGE_BYTES
  if (getParcel) return getParcel.length
  return totalLength(symbol?.ranges ?? readSmall?.reads ?? content?.reads ?? [])
}

interface FrameListener {
  /** A throw ends the stream. */
  onFrame(frame: Uint8Array): void
  /** Called whenever bytes arrive, whether or not they complete a frame. */
  onBytes?(): void
  /** Called once, whichever side ends the stream. */
  onEnd(): void
}

/** Length-prefixed frames on a stream. Frames sent in one turn of the event loop leave as one write. */
export class Frames {
  readonly #splitter = new Splitter(HEADER_BYTES, MAX_FRAME_BYTES)
  #unsent = new Uint8ArrayList()
  #unsentFrames = 0
  readonly #sending = new Pace()
  readonly #window: ReceiveWindow
  readonly #passage: Passage | undefined
  #hasEnded = false

  /** `tap` leads the bytes over a test mesh's emulated line. */
  constructor(
    private readonly stream: Stream,
    private readonly traffic: Traffic,
    private readonly listener: FrameListener,
    tap?: Tap,
  ) {
    this.#passage = tap?.({
      write: (bytes) => this.#guarded(() => stream.send(bytes)),
      read: (bytes) => this.#guarded(() => this.#receive(bytes)),
      end: (error) => this.end(error),
    })
    this.#window = new ReceiveWindow(stream)
    stream.maxWriteBufferLength = MAX_UNSENT_BYTES
    // Events, not iteration, which would buffer without bound.
    stream.addEventListener('message', ({ data }) =>
      this.#guarded(() => (this.#passage ? this.#passage.receive(data) : this.#receive(data))),
    )
    for (const event of ['close', 'remoteCloseWrite'] as const)
      stream.addEventListener(event, () => this.end())
    if (stream.status !== 'open') queueMicrotask(() => this.end())
  }

  /** Sends one frame, whose parts must not change until the other end has it. */
  send(...parts: Uint8Array[]): void {
    if (this.#hasEnded) return
    if (this.#unsent.byteLength === 0) setImmediate(() => this.#guarded(() => this.#flush()))
    this.#unsent.append(headerFor(totalLength(parts)), ...parts)
    this.#unsentFrames++
  }

  end(error = new Error('the stream ended')): void {
    if (this.#hasEnded) return
    this.#hasEnded = true
    this.#passage?.close()
    this.stream.abort(error)
    this.listener.onEnd()
  }

  #flush(): void {
    const unsent = this.#unsent
    this.#unsent = new Uint8ArrayList()
    this.traffic.bytesSent += unsent.byteLength
    const isSmall = unsent.byteLength <= this.#unsentFrames * SMALL_FRAME_BYTES
    this.#sending.count(unsent.byteLength)
    const pieceBytes = this.#sending.isFast ? FAST_PIECE_BYTES : PIECE_BYTES
    const way = this.#passage ?? this.stream
    for (let at = 0; at < unsent.byteLength; at += pieceBytes) {
      const end = Math.min(at + pieceBytes, unsent.byteLength)
      way.send(isSmall ? unsent.subarray(at, end) : unsent.sublist(at, end))
    }
    this.#unsentFrames = 0
  }

  #receive(data: Uint8Array | Uint8ArrayList): void {
    this.traffic.bytesReceived += data.byteLength
    this.listener.onBytes?.()
    this.#window.took(data.byteLength)
    for (const pieces of this.#splitter.split(data)) {
      if (this.#hasEnded) return
      this.listener.onFrame(joined(pieces))
    }
  }

  #guarded(action: () => void): void {
    try {
      if (!this.#hasEnded) action()
    } catch (error) {
      this.end(error as Error)
    }
  }
}

export function framed(frame: Uint8Array): Uint8ArrayList {
  return new Uint8ArrayList(headerFor(frame.length), frame)
}

function headerFor(length: number): Uint8Array {
  const header = Buffer.allocUnsafe(HEADER_BYTES)
  header.writeUInt32BE(length)
  return header
}
