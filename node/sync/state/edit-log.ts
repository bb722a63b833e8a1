import type { Clock } from '../../../protocol/environment.ts'

const POSITIONS_PER_MS = 100
const SLACK = 1024

/** The paths of a folder in the order in which their held edits last changed, so that a neighbour can ask for what is new. */
export class EditLog {
  /** The highest position. */
  end = 0
  #entries: { path: string; position: number }[] = []
  readonly #positions = new Map<string, number>()

  constructor(private readonly clock: Clock) {}

  /** Positions follow the clock, so that a home which is put back from a backup does not give the same ones again. */
  append(path: string): number {
    this.restore(path, Math.max(this.end + 1, Math.floor(this.clock.now()) * POSITIONS_PER_MS))
    return this.end
  }

  /** Call in rising order. */
  restore(path: string, position: number): void {
    this.end = position
    this.#positions.set(path, position)
    this.#entries.push({ path, position })
    if (this.#entries.length > 2 * this.#positions.size + SLACK)
      this.#entries = this.#entries.filter((entry) => this.#positions.get(entry.path) === entry.position)
  }

  *after(position: number): Generator<{ path: string; position: number }> {
    const entries = this.#entries
    let [low, high] = [0, entries.length]
    while (low < high) {
      const middle = (low + high) >>> 1
      if ((entries[middle]?.position ?? 0) > position) high = middle
      else low = middle + 1
    }
    for (let entry = entries[low]; entry; entry = entries[++low])
      if (this.#positions.get(entry.path) === entry.position) yield entry
  }
}
