import type { Stream } from '@libp2p/interface'

/** Well below the 256 KiB with which a yamux window starts, so the sender is never left without room. */
const GRANT_BYTES = 64 * 1024

/** What libp2p's streams use to stop and restart their muxer's grants. Data is still delivered meanwhile. */
interface Granting {
  sendPause?(): void
  sendResume?(): void
}

/** Yamux answers every frame with a window update, which doubles the packets. This grants room in larger steps. */
export class ReceiveWindow {
  #owedBytes = 0
  readonly #stream: Granting

  constructor(stream: Stream) {
    // Another muxer's pause may mean something else.
    this.#stream = 'recvWindowCapacity' in stream ? (stream as Granting) : {}
  }

  took(bytes: number): void {
    this.#owedBytes += bytes
    if (this.#owedBytes >= GRANT_BYTES) {
      this.#owedBytes = 0
      this.#stream.sendResume?.()
    }
    this.#stream.sendPause?.()
  }
}
