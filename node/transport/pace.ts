import { MAX_BYTES_IN_FLIGHT } from '../../protocol/limits.ts'

/** More than the buffers on the way can hold, so a stream that moves this much is really fast. */
const FAST_BYTES_A_SECOND = 4 * MAX_BYTES_IN_FLIGHT

/** Whether a stream has been fast in this second or the one before. */
export class Pace {
  #startMs = 0
  #bytes = 0
  #bytesBefore = 0

  get isFast(): boolean {
    this.count(0)
    return Math.max(this.#bytes, this.#bytesBefore) >= FAST_BYTES_A_SECOND
  }

  count(bytes: number): void {
    const ageMs = performance.now() - this.#startMs
    if (ageMs >= 1000) {
      this.#bytesBefore = ageMs < 2000 ? this.#bytes : 0
      this.#bytes = 0
      this.#startMs += ageMs
    }
    this.#bytes += bytes
  }
}
