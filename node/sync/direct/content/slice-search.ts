import { OPENING_COST_BYTES } from './limits.ts'
import type { Candidate } from './local-files.ts'
import type { Recipe } from './recipe.ts'
import type { SliceIndex } from './slice-index.ts'

/** Each pass probes one cell in so many. */
const STRIDES = [64, 8, 1] as const
/** What each byte that is found adds to the budget. So a search that pays goes on. */
const REWARD = 3

export interface Budget {
  bytes: number
}

/** What the first pass over a file costs. */
export function probingCostOf({ size }: Candidate, sliceBytes: number): number {
  return OPENING_COST_BYTES + Math.max(sliceBytes, size / STRIDES[0])
}

/**
 * Looks for slices in files. A file is cut into cells as long as a slice, and a probe tries each position in one cell.
 * So one probe anywhere in a shared stretch finds it, and the search then follows that stretch to both of its ends.
 * Probing sparsely first finds the long stretches of many files for the cost of reading a few.
 */
export class SliceSearch {
  /** The cells that need no probe. */
  readonly #covered = new Map<Candidate, Set<number>>()
  readonly #buffer: Buffer

  constructor(
    private readonly recipe: Recipe,
    private readonly index: SliceIndex,
    private readonly breathe: () => Promise<void> | undefined,
  ) {
    this.#buffer = Buffer.allocUnsafe(2 * index.sliceBytes)
  }

  /** Spends from the budget. Within a pass, the files go in their order. */
  async run(files: Candidate[], budget: Budget, isSkipped = (_offset: number) => false): Promise<void> {
    const { sliceBytes } = this.index
    for (const stride of STRIDES) {
      for (const file of files) {
        const cellCount = Math.floor(file.size / sliceBytes)
        budget.bytes -= OPENING_COST_BYTES
        // The start of a file is the part most likely to differ.
        for (let cell = Math.min(stride, cellCount) >> 1; cell < cellCount; cell += stride) {
          if (!this.#mayGoOn(budget)) return
          if (!isSkipped(cell * sliceBytes)) await this.#explore(file, cell, budget)
        }
      }
    }
  }

  #mayGoOn(budget: Budget): boolean {
    return budget.bytes > 0 && this.recipe.missingBytes >= this.index.sliceBytes
  }

  async #explore(file: Candidate, first: number, budget: Budget): Promise<void> {
    const { sliceBytes } = this.index
    const covered = this.#covered.get(file) ?? new Set()
    this.#covered.set(file, covered)
    const cells = [first]
    for (let cell = cells.pop(); cell !== undefined && this.#mayGoOn(budget); cell = cells.pop()) {
      if (cell < 0 || covered.has(cell)) continue
      covered.add(cell)
      const found = await this.#find(file, cell * sliceBytes, 2 * sliceBytes - 1, budget)
      if (found === undefined) continue
      for (const step of [-1, 1]) {
        let [next, offset] = [cell + step, found + step * sliceBytes]
        for (
          ;
          next >= 0 && !covered.has(next) && this.#mayGoOn(budget);
          next += step, offset += step * sliceBytes
        ) {
          if ((await this.#find(file, offset, sliceBytes, budget)) === undefined) break
          covered.add(next)
        }
        // After a small edit, the stretch goes on nearby at another offset.
        cells.push(next + 2 * step, next + step, next)
      }
    }
  }

  async #find(file: Candidate, offset: number, length: number, budget: Budget): Promise<number | undefined> {
    await this.breathe()
    const { missingBytes } = this.recipe
    const at = this.index.find(await file.read(offset, length, this.#buffer), file, offset)
    budget.bytes += REWARD * (missingBytes - this.recipe.missingBytes) - this.index.sliceBytes
    return at === undefined ? undefined : offset + at
  }
}
