import type { Uint8ArrayList } from 'uint8arraylist'

/** Each connection sends for this long before the next has its turn. */
const TURN_MS = 10
const MIN_PIECE_BYTES = 512
/** More than all the streams to one member may have in flight, so only a member that breaks the limits meets it. */
const MAX_HELD_BYTES = 64 * 2 ** 20

/** Where bytes come off a wire. */
interface Outlet {
  /** Once this is true, its bytes are dropped, and take no more of the wire's time. */
  readonly isClosed: boolean
  deliver(bytes: Uint8ArrayList): void
}

interface Parcel {
  connection: string
  outlet: Outlet
  bytes: Uint8ArrayList
  /** When it joined the queue in which it now is. */
  sinceMs: number
}

/**
 * One direction of an emulated line. Bytes are sent at its rate, and then travel for its delay. Connections
 * take turns, as TCP flows share a link, and within a connection the bytes keep their order.
 */
export class EmulatedWire {
  #bytesPerSecond = Infinity
  #delayMs = 0
  /** By connection, in the order of their turns. No queue is empty. */
  readonly #waiting = new Map<string, Parcel[]>()
  readonly #travelling: Parcel[] = []
  readonly #heldBytes = new Map<string, number>()
  /** When the last piece finished sending. Counting from it keeps the rate right although timers fire late. */
  #freeSinceMs = 0
  #timer: NodeJS.Timeout | undefined

  /** Whether bytes may skip the wire. It then holds none that they could overtake. */
  get isClear(): boolean {
    return this.#bytesPerSecond === Infinity && this.#delayMs === 0
  }

  /** Also applies to the bytes that it holds. */
  set(bytesPerSecond: number, delayMs: number): void {
    if (bytesPerSecond !== this.#bytesPerSecond) this.#freeSinceMs = performance.now()
    this.#bytesPerSecond = bytesPerSecond
    this.#delayMs = delayMs
    this.#advance()
  }

  /** Takes over `bytes`. Throws if the connection has too much on the wire. */
  carry(connection: string, outlet: Outlet, bytes: Uint8ArrayList): void {
    if ((this.#heldBytes.get(connection) ?? 0) + bytes.byteLength > MAX_HELD_BYTES)
      throw new Error('too much waits on the emulated line')
    this.#countHeld(connection, bytes.byteLength)
    const nowMs = performance.now()
    // If the timer is late, these bytes must not take a turn that had passed before they came.
    this.#sendUntil(nowMs)
    const queue = this.#waiting.get(connection) ?? []
    queue.push({ connection, outlet, bytes, sinceMs: nowMs })
    this.#waiting.set(connection, queue)
    // Not at once, so that a sender is never called back from within its own call.
    if (queue.length === 1) this.#wakeIn(0)
  }

  #advance(): void {
    const nowMs = performance.now()
    const nextMs = Math.min(this.#sendUntil(nowMs), this.#deliverUntil(nowMs))
    if (nextMs < Infinity) this.#wakeIn(nextMs - nowMs)
  }

  #wakeIn(ms: number): void {
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => this.#advance(), Math.ceil(ms)).unref()
  }

  /** Returns when the next piece will have been sent. */
  #sendUntil(nowMs: number): number {
    const pieceBytes = Math.max(MIN_PIECE_BYTES, Math.floor((this.#bytesPerSecond * TURN_MS) / 1000))
    // A connection that has more to send is put back at the end, where this loop meets it again.
    for (const [connection, queue] of this.#waiting) {
      const [parcel] = queue
      if (parcel?.outlet.isClosed) {
        this.#countHeld(connection, -parcel.bytes.byteLength)
        queue.shift()
      } else if (parcel) {
        const length = Math.min(pieceBytes, parcel.bytes.byteLength)
        const sentMs = Math.max(this.#freeSinceMs, parcel.sinceMs) + (1000 * length) / this.#bytesPerSecond
        if (sentMs > nowMs) return sentMs
        this.#freeSinceMs = sentMs
        this.#travelling.push({ ...parcel, bytes: parcel.bytes.sublist(0, length), sinceMs: sentMs })
        parcel.bytes.consume(length)
        if (parcel.bytes.byteLength === 0) queue.shift()
      }
      this.#waiting.delete(connection)
      if (queue.length > 0) this.#waiting.set(connection, queue)
    }
    return Infinity
  }

  /** Returns when the next piece will arrive. */
  #deliverUntil(nowMs: number): number {
    for (let [piece] = this.#travelling; piece; [piece] = this.#travelling) {
      const dueMs = piece.sinceMs + this.#delayMs
      if (dueMs > nowMs) return dueMs
      this.#travelling.shift()
      this.#countHeld(piece.connection, -piece.bytes.byteLength)
      if (!piece.outlet.isClosed) piece.outlet.deliver(piece.bytes)
    }
    return Infinity
  }

  #countHeld(connection: string, bytes: number): void {
    const held = (this.#heldBytes.get(connection) ?? 0) + bytes
    if (held > 0) this.#heldBytes.set(connection, held)
    else this.#heldBytes.delete(connection)
  }
}
