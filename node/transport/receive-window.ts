import type { Stream } from '@libp2p/interface'
import { assume, tryPatch } from '../os/fallbacks.ts'

/** The share of the window that is granted at a time. With more, the sender would run out of room. */
const GRANT_SHARE = 1 / 6

/**
 * Yamux widens a window only if it is used up within four round trips. On a fast network a busy sender needs longer
 * than that, so with the true round trip the window would stay narrower than one message.
 */
const MIN_ROUND_TRIP_MS = 10

/** A yamux stream's private parts. A pause stops its grants; data is still delivered meanwhile. */
interface Granting extends Stream {
  sendPause(): void
  sendResume(): void
  getRTT(): number
  recvWindow: number
  recvWindowCapacity: number
}

/** Yamux answers every frame with a window update, which doubles the packets. This grants room in larger steps. */
export class ReceiveWindow {
  /** The first bytes bring a grant, which shows that granting works before anything depends on it. */
  #owedBytes = Infinity
  #stream: Granting | undefined

  constructor(stream: Stream) {
    const yamux = stream as Granting
    tryPatch('yamux round trip', () => lengthenRoundTrip(yamux))
    this.#stream = tryPatch('yamux grants', () => {
      // Another muxer's pause may mean something else.
      const hasWindow = yamux.recvWindow > 0 && yamux.recvWindowCapacity >= 0
      const pauses = typeof yamux.sendPause === 'function' && typeof yamux.sendResume === 'function'
      assume(hasWindow && pauses, 'a stream has no window that can be paused')
      return yamux
    })
  }

  took(bytes: number): void {
    const stream = this.#stream
    if (!stream) return
    this.#owedBytes += bytes
    if (this.#owedBytes >= GRANT_SHARE * stream.recvWindow) {
      this.#owedBytes = 0
      stream.sendResume()
      // The stream is not paused now, so this is the moment at which it can be left to yamux.
      this.#stream = tryPatch('yamux grants', () => pauseAfterGrant(stream))
    }
  }
}

function pauseAfterGrant(stream: Granting): Granting {
  assume(stream.recvWindowCapacity >= stream.recvWindow, 'resuming a stream does not refill its window')
  const { readStatus } = stream
  stream.sendPause()
  if (stream.readStatus === readStatus) return stream
  stream.sendResume()
  throw new Error('pausing a stream holds back its data')
}

function lengthenRoundTrip(stream: Granting): void {
  assume(typeof stream.getRTT === 'function', 'a stream has no getRTT')
  const getRTT = stream.getRTT.bind(stream)
  assume(typeof getRTT() === 'number', 'getRTT gives no number')
  stream.getRTT = () => Math.max(getRTT(), MIN_ROUND_TRIP_MS)
}
