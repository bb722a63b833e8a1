/** Headers of Noise, yamux, TCP and IP, for each full packet and once more. */
const HEADER_BYTES = 70
const PACKET_BYTES = 1448

/** The twin of one direction of a machine's line, which all its connections share. Its queue is as deep as need be. */
export class Line {
  bytes = 0
  /** How long each message waited behind others. */
  waitsMs = []
  #freeAtMs = 0

  constructor(scheduler, kbit, delayMs) {
    Object.assign(this, { scheduler, kbit, delayMs })
  }

  carry(messageBytes, arrive) {
    const { now } = this.scheduler
    const bytes = messageBytes + HEADER_BYTES * Math.ceil(messageBytes / PACKET_BYTES)
    this.bytes += bytes
    this.waitsMs.push(Math.max(0, this.#freeAtMs - now))
    this.#freeAtMs = Math.max(now, this.#freeAtMs) + this.msFor(bytes)
    this.scheduler.after(Math.ceil(this.#freeAtMs - now) + this.delayMs, arrive)
  }

  msFor(bytes) {
    return (8 * bytes) / this.kbit
  }
}
