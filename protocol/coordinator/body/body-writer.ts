import { createHash, type Hash } from 'node:crypto'
import type { Pins } from '../../../codec/code.ts'
import { xorInto } from '../../../codec/fields/binary.ts'
import { NO_HOLDING } from '../../records.ts'
import type { Holding, Range, TreeSoFar } from '../../schema/index.ts'
import { type BodyCipher, type Digests, ENTRY_BYTES } from '../../sealing/body-cipher.ts'
import { NO_BYTES, split } from '../../support/bytes.ts'
import { defined } from '../../support/defined.ts'
import { unattended } from '../../support/waiting.ts'
import type { Context } from '../context.ts'
import { BatchBuffers } from './batch-buffers.ts'
import type { BodyReader } from './body-reader.ts'
import { pathTo, type Unit } from './layout.ts'
import type { SymbolBatch, Upload } from './upload.ts'

interface Sealed {
  unit: Unit
  ciphertext: Uint8Array
}

/** For a switch: the old symbols that the absent peers keep. */
interface Kept {
  /** By slot. */
  holdings: Holding[]
  /** The bytes that the peers left out hold in that range. */
  pins(range: Range): Promise<Pins>
}

interface WriterOptions {
  kept?: Kept
  /** For a write that leaves checkpoints. If it resumes from one, `digest` already covers the stripes before `from`. */
  resumable?: { digest: ContentDigest; from?: TreeSoFar }
  /** Called when all the upload's peers have another batch, with so many bytes of content. */
  onStored?: (contentBytes: number) => void
}

/** Tells whether two writes began with the same stripes. It hashes keyed digests, so it reveals no content. */
export class ContentDigest {
  stripeCount = 0
  /** The first stripe's digest, until there is a second. Most objects have one, and are spared the hashing. */
  #first = NO_BYTES
  #hash: Hash | undefined

  constructor(private readonly keyEpoch: number) {}

  get value(): Uint8Array {
    return this.#hash?.copy().digest() ?? this.#first
  }

  add(digests: Digests): void {
    const digest = digests(this.keyEpoch)
    if (this.stripeCount++ === 0) this.#first = digest
    else this.#hash = (this.#hash ?? createHash('sha256').update(this.#first)).update(digest)
  }
}

/** Turns new stripes into deltas for the upload's peers, and rewrites the tree nodes above them. */
export class BodyWriter {
  /** The nodes above the last stripe written, root first, with their entries so far. */
  readonly #openNodes: { unit: Unit; entries: Uint8Array }[] = []
  readonly #roots: Uint8Array[]
  /** The peers left out get no delta, which is what keeps their symbols valid. */
  readonly #leftOut: Pins
  readonly #spareBuffers: BatchBuffers[] = []
  #batch: Sealed[] = []
  #batchBytes = 0
  #batchContentBytes = 0
  #lastWritten = 0

  /** `old` is absent for a new body, whose symbols count as zeros. */
  constructor(
    private readonly context: Context,
    private readonly cipher: BodyCipher,
    private readonly old: BodyReader | undefined,
    private readonly upload: Upload,
    private readonly options: WriterOptions,
  ) {
    const from = options.resumable?.from
    const roots = from?.roots ?? old?.metadata.roots ?? NO_BYTES
    if (from) {
      const ancestors = pathTo(context.layout.stripe(from.lastWritten))
      for (const [depth, entries] of from.openNodes.entries())
        this.#openNodes.push({ unit: defined(ancestors[depth]), entries: new Uint8Array(entries) })
      this.#lastWritten = from.lastWritten
    }
    this.#roots = split(roots, roots.length / ENTRY_BYTES)
    this.#leftOut = new Map(
      context.peers.slots.filter((slot) => !upload.init.slots.includes(slot)).map((slot) => [slot, 'zero']),
    )
  }

  /** Call with rising indices. A stripe that has not changed is skipped, and gives false. */
  async write(stripeIndex: number, plaintext: Uint8Array): Promise<boolean> {
    const unit = this.context.layout.stripe(stripeIndex)
    const digests = this.cipher.digestsOf(unit, plaintext)
    const hasChanged = !(await this.old?.holds(unit, digests))
    // A full batch goes only when more follows, so that a small write is one message.
    if (hasChanged && this.#isBatchFull) await this.#sendBatch()
    this.options.resumable?.digest.add(digests)
    if (!hasChanged) return false

    const ancestors = pathTo(unit).slice(0, -1)
    const isOpen = (node: Unit, depth: number) => this.#openNodes[depth]?.unit.offset === node.offset
    const shared = ancestors.filter(isOpen).length
    this.#closeNodes(shared)
    for (const node of ancestors.slice(shared)) {
      const entries = new Uint8Array(this.context.layout.nodeBytes)
      if (this.old?.has(node)) entries.set(await this.old.plaintext(node))
      this.#openNodes.push({ unit: node, entries })
    }
    this.#seal(unit, plaintext, digests)
    this.#batchContentBytes += plaintext.length
    this.#lastWritten = stripeIndex
    return true
  }

  /** Resolves once the write is staged. `size` is the object's new size. */
  async finish(size: number): Promise<{ roots: Uint8Array; holdings: Holding[] }> {
    const { layout, code } = this.context
    this.#closeNodes(0)
    const before =
      this.old?.record.holdings ??
      this.options.kept?.holdings ??
      Array.from({ length: code.n }, () => NO_HOLDING)
    const lastBatch = this.#encode(this.#takeBuffers())
    const holdings = await this.upload.finish(lastBatch, before, layout.symbolLength(size))
    return { holdings, roots: Buffer.concat(this.#roots.slice(0, layout.rootCount(size))) }
  }

  get #isBatchFull(): boolean {
    const { layout, code, peers } = this.context
    const width = layout.batchWidthUpTo(peers.least('batchBytes', 'upload', this.upload.init.slots))
    return this.#batchBytes >= code.k * width
  }

  /** Called only between two stripes, where the hash tree so far is all that a later try needs to resume. */
  #sendBatch(): Promise<void> {
    const { resumable, onStored } = this.options
    const [buffers, contentBytes] = [this.#takeBuffers(), this.#batchContentBytes]
    this.#batchContentBytes = 0
    const tree = resumable && {
      stripeCount: resumable.digest.stripeCount,
      contentDigest: resumable.digest.value,
      roots: Buffer.concat(this.#roots),
      lastWritten: this.#lastWritten,
      openNodes: this.#openNodes.map(({ entries }) => Buffer.from(entries)),
    }
    const stored = () => {
      this.#spareBuffers.push(buffers)
      onStored?.(contentBytes)
    }
    return this.upload.add(unattended(this.#encode(buffers)), stored, tree)
  }

  #closeNodes(depth: number): void {
    while (this.#openNodes.length > depth) {
      const { unit, entries } = defined(this.#openNodes.pop())
      this.#seal(unit, entries)
    }
  }

  #seal(unit: Unit, plaintext: Uint8Array, digests?: Digests): void {
    const { layout, code } = this.context
    const paddedBytes = code.k * layout.width(unit, plaintext.length)
    const { entry, ciphertext } = this.cipher.seal(unit, plaintext, paddedBytes, digests)
    if (unit.parent) defined(this.#openNodes.at(-1)).entries.set(entry, unit.index * ENTRY_BYTES)
    else this.#roots[unit.index] = entry
    this.#batch.push({ unit, ciphertext })
    this.#batchBytes += ciphertext.length
  }

  #takeBuffers(): BatchBuffers {
    return this.#spareBuffers.pop() ?? new BatchBuffers(this.upload.init.slots.toSorted((a, b) => a - b))
  }

  /** Encodes every unit that has been sealed since the last batch. */
  async #encode(buffers: BatchBuffers): Promise<SymbolBatch> {
    const { code } = this.context
    const batch = this.#batch
    buffers.begin(this.#batchBytes / code.k)
    this.#batch = []
    this.#batchBytes = 0

    const rangeOf = ({ unit, ciphertext }: Sealed) => ({
      offset: unit.offset,
      length: ciphertext.length / code.k,
    })
    const replaced = batch.map(({ unit }) => unit).filter((unit) => this.old?.has(unit))
    const before = (await this.old?.open(replaced)) ?? []
    const { kept } = this.options
    const pins = kept && (await Promise.all(batch.map((sealed) => kept.pins(rangeOf(sealed)))))
    for (const [at, sealed] of batch.entries()) {
      const change = split(sealed.ciphertext, code.k)
      // Where the new column is the shorter, the rest of the old one is cut off, not changed.
      const old = before[replaced.indexOf(sealed.unit)]
      for (const [index, column] of (old ? code.decode(old.symbols) : []).entries())
        xorInto(defined(change[index]), column)
      code.complete(change, pins?.[at] ?? this.#leftOut, buffers.place(rangeOf(sealed)))
    }
    return buffers.batch
  }
}
