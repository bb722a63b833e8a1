import { LRUCache } from 'lru-cache'
import { ReadFailedError, WriteFailedError } from './errors.ts'
import type { Generator } from './generator.ts'
import type { Matrix } from './kernels/kernel.ts'
import { range } from './positions.ts'
import { type Row, RowSpace } from './row-space.ts'

/** Where a buffer comes from: a data column, a symbol, or a slack column that is free to be drawn. */
export interface Operand {
  readonly kind: 'data' | 'symbol' | 'slack'
  readonly index: number
}

/** An operation solved for one choice of positions: results = matrix · sources. */
export interface Plan {
  readonly sources: readonly Operand[]
  readonly matrix: Matrix
}

const MAX_CACHED_PLANS = 4096
const MAX_CACHED_BYTES = 16 * 1024 * 1024
const SOURCE_BYTES = 48

const cache = new LRUCache<string, Plan>({
  max: MAX_CACHED_PLANS,
  maxSize: MAX_CACHED_BYTES,
  sizeCalculation: (plan, key) =>
    key.length + plan.matrix.cells.byteLength + SOURCE_BYTES * plan.sources.length,
})

/** From the symbols at `known` to the data columns or symbols at `wanted`. */
export function planRead(
  generator: Generator,
  known: readonly number[],
  kind: 'data' | 'symbol',
  wanted: readonly number[],
): Plan {
  return cached(`${generator.id} read ${known} ${kind} ${wanted}`, () => {
    const solver = new Solver(generator)
    for (const index of known) solver.offer({ kind: 'symbol', index })
    return solver.solve(wanted.map((index) => ({ kind, index })))
  })
}

/** From the data, the `pinned` symbols and the slack that they leave free, to the symbols at `wanted`. */
export function planWrite(
  generator: Generator,
  k: number,
  zeros: readonly number[],
  pinned: readonly number[],
  wanted: readonly number[],
): Plan {
  return cached(`${generator.id} write ${k} ${zeros} ${pinned} ${wanted}`, () => {
    const solver = new Solver(generator, zeros)
    const independent =
      range(0, k).every((index) => solver.offer({ kind: 'data', index })) &&
      pinned.every((index) => solver.offer({ kind: 'symbol', index }))
    if (!independent) {
      throw new WriteFailedError(
        `The slack cannot hold the symbols at ${[...zeros, ...pinned].join(', ')} in place: their rows of the variable matrix are dependent. Write to more or other symbols.`,
      )
    }
    for (const index of range(k, generator.columns)) solver.offer({ kind: 'slack', index })
    return solver.solve(wanted.map((index) => ({ kind: 'symbol', index })))
  })
}

function cached(key: string, make: () => Plan): Plan {
  let plan = cache.get(key)
  if (plan === undefined) {
    plan = make()
    cache.set(key, plan)
  }
  return plan
}

/** Each source is a linear function of (x|v). This expresses the wanted ones by those that were offered. */
class Solver {
  private readonly space: RowSpace
  private readonly sources: Operand[] = []

  constructor(
    private readonly generator: Generator,
    zeros: readonly number[] = [],
  ) {
    this.space = new RowSpace(generator.field, generator.columns)
    for (const position of zeros) this.space.add(generator.row(position))
  }

  /** Takes `source` unless the earlier ones determine it, and tells whether it did. */
  offer(source: Operand): boolean {
    const taken = this.space.add(this.rowOf(source))
    if (taken) this.sources.push(source)
    return taken
  }

  solve(wanted: readonly Operand[]): Plan {
    const columns = this.sources.length
    const cells = new Uint16Array(wanted.length * columns)
    for (const [row, target] of wanted.entries()) {
      const factors = this.space.express(this.rowOf(target))
      if (factors === undefined) {
        throw new ReadFailedError(
          `These symbols do not determine ${target.kind === 'data' ? 'data column' : 'symbol'} ${target.index}: their rows have rank ${this.space.rank} of ${this.generator.columns}. Read more or other symbols.`,
        )
      }
      // The first factors belong to the symbols pinned to zero, which add nothing.
      cells.set(factors.subarray(factors.length - columns), row * columns)
    }
    return {
      sources: this.sources,
      matrix: { field: this.generator.field, rows: wanted.length, columns, cells },
    }
  }

  private rowOf({ kind, index }: Operand): Row {
    if (kind === 'symbol') return this.generator.row(index)
    return new Uint16Array(this.generator.columns).fill(1, index, index + 1)
  }
}
