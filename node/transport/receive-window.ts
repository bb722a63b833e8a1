import type { Stream } from '@libp2p/interface'

/** The share of the window that is granted at a time. With more, the sender would run out of room. */
const GRANT_SHARE = 1 / 6

/**
 * Yamux widens a window only if it is used up within four round trips. On a fast network a busy sender needs longer
 * than that, so with the true round trip the window would stay narrower than one message.
 */
const MIN_ROUND_TRIP_MS = 10

/** A yamux stream's own methods. A pause stops its grants; data is still delivered meanwhile. */
interface Granting {
  sendPause?(): void
  sendResume?(): void
  getRTT?(): number
  recvWindow?: number
}

/** Yamux answers every frame with a window update, which doubles the packets. This grants room in larger steps. */
export class ReceiveWindow {
  #owedBytes = 0
  readonly #stream: Granting

  constructor(stream: Stream) {
    // Another muxer's pause may mean something else.
    this.#stream = 'recvWindowCapacity' in stream ? (stream as Granting) : {}
    const { getRTT } = this.#stream
    if (getRTT) this.#stream.getRTT = () => Math.max(getRTT(), MIN_ROUND_TRIP_MS)
  }

  took(bytes: number): void {
    this.#owedBytes += bytes
    if (this.#owedBytes >= GRANT_SHARE * (this.#stream.recvWindow ?? 0)) {
      this.#owedBytes = 0
      this.#stream.sendResume?.()
    }
    this.#stream.sendPause?.()
  }
}
