import { Uint8ArrayList } from 'uint8arraylist'
import { EmulatedWire } from './emulated-wire.ts'

type Bytes = Uint8Array | Uint8ArrayList

/** A condition that is left out imposes no limit. */
export interface LineConditions {
  /** In bytes a second. */
  up?: number
  down?: number
  /** Milliseconds that bytes travel, in each direction. */
  delay?: number
  /** The names of the members on the other side of a partition. */
  cutOff?: readonly string[]
}

/** A stream, as the line sees it. */
interface StreamEnds {
  /** Gives bytes to the real network. */
  write(bytes: Bytes): void
  /** Gives bytes to the stream's reader. */
  read(bytes: Bytes): void
  end(error: Error): void
}

/** One stream's way over the line. `send` and `receive` throw if the line holds too much. */
export interface Passage {
  send(bytes: Bytes): void
  receive(bytes: Bytes): void
  close(): void
}

/** Leads a stream to one member over the line. */
export type Tap = (ends: StreamEnds) => Passage

/**
 * A member's own line to the network, as a test mesh emulates it. It holds up the bytes of the store's streams,
 * between the frames and libp2p. So the rest of the node meets it as it would meet a slow network: a large
 * message arrives bit by bit, and small ones queue behind it.
 */
export class EmulatedLine {
  readonly #up = new EmulatedWire()
  readonly #down = new EmulatedWire()
  /** With the name of the member at the other end. */
  readonly #streams = new Map<StreamEnds, string>()
  #cutOff: readonly string[] = []

  /** Replaces all conditions, also for what is under way. */
  set({ up = Infinity, down = Infinity, delay = 0, cutOff = [] }: LineConditions): void {
    this.#cutOff = cutOff
    for (const [ends, member] of this.#streams) if (this.cutsOff(member)) ends.end(partitioned())
    this.#up.set(up, delay)
    this.#down.set(down, delay)
  }

  cutsOff(member: string): boolean {
    return this.#cutOff.includes(member)
  }

  tapTo(member: string): Tap {
    return (ends) => {
      this.#streams.set(ends, member)
      // Later, because the stream's owner is still setting it up.
      if (this.cutsOff(member)) queueMicrotask(() => ends.end(partitioned()))
      const streams = this.#streams
      const over = (wire: EmulatedWire, deliver: (bytes: Bytes) => void) => {
        const outlet = {
          deliver,
          get isClosed() {
            return !streams.has(ends)
          },
        }
        return (bytes: Bytes) =>
          wire.isClear ? deliver(bytes) : wire.carry(member, outlet, new Uint8ArrayList(bytes))
      }
      return {
        send: over(this.#up, ends.write),
        receive: over(this.#down, ends.read),
        close: () => streams.delete(ends),
      }
    }
  }
}

export function partitioned(): Error {
  return new Error('it is on the other side of a partition')
}
