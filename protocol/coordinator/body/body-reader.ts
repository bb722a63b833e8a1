import type { GetOptions } from '../../api.ts'
import { CACHED_TREE_NODES } from '../../limits.ts'
import type { Metadata, ObjectRecord, Range } from '../../schema/index.ts'
import { BodyCipher, type Digests, vouchesFor } from '../../sealing/body-cipher.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { boundedCache } from '../../support/cache.ts'
import { defined } from '../../support/defined.ts'
import { pipelined, unattended } from '../../support/waiting.ts'
import { Transfer } from '../../traffic/transfer.ts'
import type { Context } from '../context.ts'
import type { Faults } from './faults.ts'
import { entryAt, pathTo, type Unit } from './layout.ts'
import { type ReadState, SymbolFetch, type Verified } from './symbol-fetch.ts'

interface ReaderOptions {
  faults: Faults
  /** Without one, the scheduler ranks the read as background work. */
  transfer?: Transfer
  /** The slots to ask first. */
  prefer?: Iterable<number>
  /** Check every reachable peer's symbol. */
  thorough?: boolean
  signal?: AbortSignal
}

/** Reads the units of one version of a body, each checked against the hash tree. */
export class BodyReader {
  readonly metadata: Metadata
  readonly cipher: BodyCipher
  /** The plaintexts that came from `reuse`, and not from the peers. */
  readonly reused = new WeakSet<Uint8Array>()
  readonly #state: ReadState
  readonly #cache = boundedCache<Promise<Verified>>(CACHED_TREE_NODES)

  constructor(
    readonly context: Context,
    keyring: Keyring,
    readonly record: ObjectRecord,
    { faults, transfer = new Transfer(), prefer = [], thorough = false, signal }: ReaderOptions,
  ) {
    if (record.codedIn !== context.codedIn) throw new Error('a body is read in its own shape')
    this.metadata = keyring.open(record)
    this.cipher = new BodyCipher(keyring, record.bodyId)
    this.#state = {
      context,
      record,
      faults,
      transfer,
      order: context.peers.preferring(prefer),
      typicalMs: 0,
      answerMs: new Map(),
      thorough,
      signal,
    }
  }

  /** How much of each symbol is best fetched at a time. */
  readonly batchWidth = (): number => {
    const { peers, code, layout } = this.context
    return layout.batchWidthUpTo(peers.least('batchBytes', 'download', this.#state.order.slice(0, code.r)))
  }

  has(unit: Unit): boolean {
    return this.context.layout.has(unit, this.metadata.size)
  }

  /**
   * Fetches the units, and whichever of their ancestors are not at hand, in one round trip.
   * Nodes are cached; stripes only if `keep` is set.
   */
  open(units: readonly Unit[], keep = false): Promise<Verified[]> {
    const { layout } = this.context
    const opened = new Map<number, Promise<Verified>>()
    const wanted = new Map<number, { unit: Unit; range: Range; length: number }>()
    for (const unit of units.flatMap(pathTo)) {
      const cached = this.#cache.get(String(unit.offset))
      const length = layout.plaintextBytes(unit, this.metadata.size)
      const range = { offset: unit.offset, length: layout.width(unit, length) }
      if (cached) opened.set(unit.offset, cached)
      else wanted.set(unit.offset, { unit, length, range })
    }

    if (wanted.size > 0) {
      const ranges = [...wanted.values()].map(({ range }) => range)
      const symbolFetch = new SymbolFetch(this.#state, ranges)
      void unattended(symbolFetch.fetch())
      for (const { unit, range, length } of wanted.values()) {
        const parent = unit.parent && opened.get(unit.parent.offset)
        const verified = this.#entryIn(parent, unit).then((entry) =>
          symbolFetch.decode(range, (ciphertext) => this.cipher.open(unit, entry, ciphertext, length)),
        )
        opened.set(unit.offset, unattended(verified))
        if (keep || unit.height > 0) this.#cache.set(String(unit.offset), unattended(verified.then(detached)))
      }
    }
    return Promise.all(units.map(({ offset }) => defined(opened.get(offset))))
  }

  /** The plaintext of adjacent stripes. What `reuse` offers is not fetched, if the tree vouches for it. */
  async stripes(units: readonly Unit[], reuse?: GetOptions['reuse']): Promise<Uint8Array[]> {
    const reused = reuse ? await this.#reusable(units, reuse) : new Map<Unit, Uint8Array>()
    for (const plaintext of reused.values()) this.reused.add(plaintext)
    const wanted = units.filter((unit) => !reused.has(unit))
    const fetched = await this.open(wanted)
    return units.map((unit) => reused.get(unit) ?? defined(fetched[wanted.indexOf(unit)]).plaintext)
  }

  /** All the content, with `width` batches under way. */
  async *content(width = this.context.layout.batchesInFlight): AsyncGenerator<Uint8Array> {
    const { layout } = this.context
    const batches = layout.batches(0, layout.stripeCount(this.metadata.size))
    for await (const stripes of pipelined(batches, width, (units) => this.stripes(units))) yield* stripes
  }

  /** Whether the stripe holds exactly the plaintext of these digests. */
  async holds(unit: Unit, digests: Digests): Promise<boolean> {
    return this.has(unit) && vouchesFor(await this.entryOf(unit), digests)
  }

  async #reusable(units: readonly Unit[], reuse: NonNullable<GetOptions['reuse']>) {
    const { stripeBytes } = this.context.layout
    const start = defined(units[0]).firstStripe * stripeBytes
    const offer = await reuse(start, Math.min(units.length * stripeBytes, this.metadata.size - start))
    const reusable = new Map<Unit, Uint8Array>()
    for (const [index, unit] of units.entries()) {
      const length = this.context.layout.plaintextBytes(unit, this.metadata.size)
      const part = offer?.subarray(index * stripeBytes, index * stripeBytes + length)
      if (part?.length === length && (await this.holds(unit, this.cipher.digestsOf(unit, part))))
        reusable.set(unit, part)
    }
    return reusable
  }

  async plaintext(unit: Unit): Promise<Uint8Array> {
    return defined((await this.open([unit], true))[0]).plaintext
  }

  async entryOf(unit: Unit): Promise<Uint8Array> {
    return entryAt(unit.parent ? await this.plaintext(unit.parent) : this.metadata.roots, unit.index)
  }

  async #entryIn(parent: Promise<Verified> | undefined, unit: Unit): Promise<Uint8Array> {
    return entryAt(parent ? (await parent).plaintext : this.metadata.roots, unit.index)
  }
}

/** Symbols are views of whole messages, which a cache must not keep alive. */
function detached({ plaintext, symbols }: Verified): Verified {
  return { plaintext, symbols: new Map([...symbols].map(([slot, bytes]) => [slot, new Uint8Array(bytes)])) }
}
