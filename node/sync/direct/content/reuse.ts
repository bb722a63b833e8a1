import { ContentView } from '../../../../protocol/schema/index.ts'
import { NO_BYTES, sameBytes } from '../../../../protocol/support/bytes.ts'
import { pipelined } from '../../../../protocol/support/waiting.ts'
import { StaleError } from '../../errors.ts'
import { CHUNK_BYTES, SLICE_MS } from '../../limits.ts'
import type { Runtime } from '../../runtime.ts'
import { BLOCK_BYTES, type Span } from '../../state/blocks.ts'
import type { Wanted } from '../shared-folder.ts'
import type { Allowance } from './allowance.ts'
import { fetchBlockHashes } from './block-hashes.ts'
import {
  LISTING_COST_BYTES,
  MAX_REPEATED_BLOCKS,
  MAX_SEARCH_RATIO,
  MAX_SLICES,
  MAX_SUMMED_BYTES,
  MIN_LIKE_BUDGET_BYTES,
  MIN_LIKE_SEARCH_BYTES,
  MIN_SEARCH_RATIO,
  MIN_SEARCHED_SHARE,
  MIN_SLICE_BYTES,
  MIN_WIDE_SEARCH_BYTES,
  SEARCH_BYTES_PER_SECOND,
  SUMMING_BYTES_PER_SECOND,
} from './limits.ts'
import type { Candidate, LocalFiles } from './local-files.ts'
import { Recipe, type Supply, ZEROS } from './recipe.ts'
import type { RemoteContent } from './remote-content.ts'
import { SliceIndex } from './slice-index.ts'
import { type Budget, probingCostOf, SliceSearch } from './slice-search.ts'
import { GROUP_BYTES, HASH_BYTES, SUM_BYTES, sha256 } from './views.ts'

const EMPTY_HASH = sha256(NO_BYTES).toString('base64')
const ZERO_BLOCK_HASH = sha256(Buffer.alloc(BLOCK_BYTES))
/** With larger slices, each edit would cost more than their sums save. */
const USUAL_MAX_SLICE_BYTES = 16 * 1024
const SUMS_IN_FLIGHT = 8
/** What looking up one block's hash counts as. */
const LOOKUP_COST_BYTES = 128

export interface ReuseInit {
  wanted: Wanted
  remote: RemoteContent
  files: LocalFiles
  allowance: Allowance
  runtime: Runtime
}

/** Finds out which bytes of a content are already here, by the cheapest means first. Tells `remote` what is left. */
export async function findRecipe(init: ReuseInit): Promise<Recipe> {
  const { wanted, remote, files } = init
  if (wanted.size === 0 && wanted.hash !== EMPTY_HASH) throw new StaleError('its size does not fit its hash')
  const isListed = wanted.size > BLOCK_BYTES
  const earlier = isListed ? files.like?.hashes() : undefined
  const recipe = new Recipe(wanted, isListed ? await fetchBlockHashes(remote, wanted, earlier) : undefined)
  if (wanted.size >= MIN_LIKE_SEARCH_BYTES) await new Reuse(init, recipe).fill(earlier)
  remote.expect(recipe.missingBytes)
  return recipe
}

class Reuse {
  /** The blocks that are missing, by their hash. */
  readonly #missing = new Map<string, number[]>()
  /** The blocks of the earlier version that have been found whole. */
  readonly #usedOfLike = new Set<number>()
  #search: SliceSearch | undefined
  #breathedMs: number

  constructor(
    private readonly init: ReuseInit,
    private readonly recipe: Recipe,
  ) {
    this.#breathedMs = init.runtime.clock.elapsed()
  }

  async fill(earlier: Uint8Array | undefined): Promise<void> {
    const { wanted, files, allowance } = this.init
    const { partial } = wanted
    const { like } = files
    if (like && earlier) await this.#matchGroups(like, earlier)
    await this.#noteMissing()
    if (like && earlier) await this.#matchHashes(like, earlier)
    else if (like) await this.#matchInPlace(like)
    if (partial)
      await this.#matchInPlace({
        read: (offset, length) => partial.read(offset, length).catch(() => NO_BYTES),
      })

    const budget = allowance.take(this.recipe.missingBytes < MIN_WIDE_SEARCH_BYTES ? 0 : this.#worthBytes)
    try {
      const others = await this.#listOthers(budget)
      if (like) await this.#searchLike(like)
      await this.#searchWidely(like ? [like, ...others] : others, budget)
    } finally {
      allowance.giveBack(budget)
    }
    this.#noteRepeats()
  }

  /** How much reading the bytes that are still missing are worth, on this link. */
  get #worthBytes(): number {
    const ratio = SEARCH_BYTES_PER_SECOND / this.init.remote.rate
    return this.recipe.missingBytes * Math.max(MIN_SEARCH_RATIO, Math.min(ratio, MAX_SEARCH_RATIO))
  }

  /** After an edit in place, this leaves few blocks to look up one by one. */
  async #matchGroups(like: Candidate, earlier: Uint8Array): Promise<void> {
    const { hashes = NO_BYTES } = this.recipe
    for (let start = 0, end = GROUP_BYTES; end <= hashes.length; start = end, end += GROUP_BYTES) {
      if (!sameBytes(hashes.subarray(start, end), earlier.subarray(start, end))) continue
      for (let block = start / HASH_BYTES; block < end / HASH_BYTES; block++) this.#take(block, like, block)
      await this.#breathe()
    }
  }

  async #noteMissing(): Promise<void> {
    const { recipe } = this
    for (const block of recipe.missingBlocks()) {
      const { length } = recipe.spanOf(block)
      const hash = recipe.hashOf(block)
      if (recipe.hasHash(block, length === BLOCK_BYTES ? ZERO_BLOCK_HASH : sha256(Buffer.alloc(length))))
        recipe.setBlock(block, { supply: ZEROS, offset: 0 })
      else if (hash) {
        const key = keyOf(hash)
        if (!this.#missing.get(key)?.push(block)) this.#missing.set(key, [block])
      }
      if (block % 256 === 255) await this.#breathe()
    }
  }

  /** Takes the blocks that the ledger says a file has. It reads nothing. */
  async #matchHashes(file: Candidate, hashes: Uint8Array): Promise<void> {
    for (let block = 0; this.#missing.size > 0 && block * HASH_BYTES < hashes.length; block++) {
      const key = keyOf(hashes.subarray(block * HASH_BYTES, (block + 1) * HASH_BYTES))
      for (const wanted of this.#missing.get(key) ?? []) this.#take(wanted, file, block)
      this.#missing.delete(key)
      if (block % 256 === 255) await this.#breathe()
    }
  }

  /** Reads the supply where blocks are missing, and takes those that are right. */
  async #matchInPlace(supply: Supply): Promise<void> {
    const buffer = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, this.recipe.content.size))
    for (const { offset, length } of this.#missingSpans(CHUNK_BYTES)) {
      const bytes = await supply.read(offset, length, buffer)
      for (let at = 0; at < bytes.length; at += BLOCK_BYTES) {
        const block = (offset + at) / BLOCK_BYTES
        if (this.recipe.isRight(block, bytes.subarray(at, at + BLOCK_BYTES))) this.#take(block, supply, block)
      }
      if (bytes.length < length) return
      await this.#breathe()
    }
  }

  #take(block: number, supply: Supply, suppliedBlock: number): void {
    if (!this.recipe.hasBlock(block))
      this.recipe.setBlock(block, { supply, offset: suppliedBlock * BLOCK_BYTES })
    if (supply === this.init.files.like) this.#usedOfLike.add(suppliedBlock)
  }

  /** Also takes the blocks that the ledger knows those files to have. */
  async #listOthers(budget: Budget): Promise<Candidate[]> {
    if (budget.bytes < MIN_WIDE_SEARCH_BYTES) return []
    const { candidates, listedCount } = this.init.files.others(budget.bytes / 4 / LISTING_COST_BYTES)
    budget.bytes -= listedCount * LISTING_COST_BYTES
    for (const file of candidates) {
      const costBytes = (file.size / BLOCK_BYTES) * LOOKUP_COST_BYTES
      const isWorthIt = this.#missing.size > 0 && file.size > BLOCK_BYTES && costBytes < budget.bytes / 4
      const hashes = isWorthIt ? file.hashes() : undefined
      if (!hashes) continue
      budget.bytes -= costBytes
      await this.#matchHashes(file, hashes)
    }
    return candidates
  }

  /** What an edit has shifted or touched is in those blocks of the earlier version that were not found whole. */
  async #searchLike(like: Candidate): Promise<void> {
    const { missingBytes } = this.recipe
    const unusedBytes = like.size - this.#usedOfLike.size * BLOCK_BYTES
    if (missingBytes < MIN_LIKE_SEARCH_BYTES || unusedBytes < MIN_SEARCHED_SHARE * missingBytes) return
    const budget = { bytes: Math.max(MIN_LIKE_BUDGET_BYTES, this.#worthBytes) }
    const search = await this.#beginSearch()
    await search.run([like], budget, (offset) => this.#usedOfLike.has(Math.floor(offset / BLOCK_BYTES)))
  }

  async #searchWidely(files: Candidate[], budget: Budget): Promise<void> {
    const { missingBytes } = this.recipe
    if (missingBytes < MIN_WIDE_SEARCH_BYTES) return
    const spareBytes = Math.max(0, budget.bytes - this.#worthBytes)
    const own = { bytes: budget.bytes - spareBytes }
    const sliceBytes = this.#search ? this.recipe.sliceBytes : sliceBytesFor(missingBytes)
    // Half of the budget is kept for a closer look at the likeliest.
    let probingBytes = own.bytes / 2
    const chosen = files.filter((file) => {
      const costBytes = probingCostOf(file, sliceBytes)
      if (file.size < sliceBytes || costBytes > probingBytes) return false
      probingBytes -= costBytes
      return true
    })
    const share = Math.max(
      MIN_SEARCHED_SHARE,
      Math.min(this.init.remote.rate / SUMMING_BYTES_PER_SECOND, 1 / 2),
    )
    if (chosen.reduce((sum, { size }) => sum + size, 0) < share * missingBytes) return
    await (await this.#beginSearch()).run(chosen, own)
    budget.bytes = spareBytes + own.bytes
  }

  /** Fetches the sums of the missing blocks' slices, once. */
  async #beginSearch(): Promise<SliceSearch> {
    if (this.#search) return this.#search
    const { recipe } = this
    const sliceBytes = sliceBytesFor(recipe.missingBytes)
    recipe.sliceBytes = sliceBytes
    const index = new SliceIndex(recipe, Math.min(MAX_SLICES, recipe.missingBytes / sliceBytes))
    const read = async ({ offset, length }: Span) => {
      const span = {
        offset: (offset / sliceBytes) * SUM_BYTES,
        length: Math.floor(length / sliceBytes) * SUM_BYTES,
      }
      if (span.length === 0) return
      const { bytes } = await this.init.remote.read({ view: ContentView.SLICE_SUMS, sliceBytes }, span)
      return { offset, bytes }
    }
    const spans = this.#missingSpans(MAX_SUMMED_BYTES, MAX_SLICES * sliceBytes)
    for await (const sums of pipelined(spans, SUMS_IN_FLIGHT, read))
      if (sums) index.add(sums.offset, sums.bytes)
    this.#search = new SliceSearch(recipe, index, () => this.#breathe())
    return this.#search
  }

  /** Runs of missing blocks, none longer than `maxBytes`. */
  *#missingSpans(maxBytes: number, maxTotalBytes = Infinity): Generator<Span> {
    let span: Span | undefined
    let totalBytes = 0
    for (const block of this.recipe.missingBlocks()) {
      const next = this.recipe.spanOf(block)
      totalBytes += next.length
      if (totalBytes > maxTotalBytes) break
      if (span && span.offset + span.length === next.offset && span.length < maxBytes)
        span.length += next.length
      else {
        if (span) yield span
        span = next
      }
    }
    if (span) yield span
  }

  #noteRepeats(): void {
    const { recipe } = this
    const isUntouched = (block: number) => !recipe.hasBlock(block) && !recipe.hasSlicesOf(block)
    let count = 0
    for (const all of this.#missing.values()) {
      const [first, ...repeats] = all.length > 1 ? all.filter(isUntouched) : []
      if (first === undefined || repeats.length === 0) continue
      recipe.setRepeats(first, repeats)
      if (++count === MAX_REPEATED_BLOCKS) return
    }
  }

  #breathe(): Promise<void> | undefined {
    const { runtime, wanted } = this.init
    wanted.signal.throwIfAborted()
    if (runtime.clock.elapsed() - this.#breathedMs < SLICE_MS) return undefined
    return runtime.yieldTurn(wanted.signal).then(() => {
      this.#breathedMs = runtime.clock.elapsed()
    })
  }
}

/** The sums cost more with small slices, and each edit costs more with large ones. The square root balances the two. */
function sliceBytesFor(missingBytes: number): number {
  const balanced = Math.min(Math.sqrt(missingBytes * SUM_BYTES), USUAL_MAX_SLICE_BYTES)
  const least = Math.max(MIN_SLICE_BYTES, balanced, missingBytes / MAX_SLICES)
  return Math.min(BLOCK_BYTES, 2 ** Math.ceil(Math.log2(least)))
}

function keyOf(hash: Uint8Array): string {
  return Buffer.from(hash.buffer, hash.byteOffset, hash.length).toString('latin1')
}
