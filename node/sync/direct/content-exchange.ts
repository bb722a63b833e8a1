import type { Neighbours } from '../../../protocol/neighbours.ts'
import { NO_BYTES } from '../../../protocol/support/bytes.ts'
import { orAborted } from '../../../protocol/support/waiting.ts'
import type { Runtime } from '../runtime.ts'
import type { CheckedChunks } from '../state/blocks.ts'
import { Allowance } from './content/allowance.ts'
import { Assembly } from './content/assembly.ts'
import { Holder } from './content/holder.ts'
import { LocalFiles } from './content/local-files.ts'
import { RemoteContent } from './content/remote-content.ts'
import { findRecipe } from './content/reuse.ts'
import { ContentServer } from './content/server.ts'
import type { SharedFolder, Wanted } from './shared-folder.ts'

export interface ContentExchangeInit extends Runtime {
  neighbours: Neighbours
  folders(): Iterable<SharedFolder>
}

/** Gives the content of synced files to other members, and fetches it from them. There is one for each node. */
export class ContentExchange {
  readonly #stopping = new AbortController()
  readonly #server: ContentServer
  readonly #stopServing: () => void
  readonly #allowance: Allowance
  /** By member id. */
  readonly #holders = new Map<string, Holder>()

  constructor(readonly init: ContentExchangeInit) {
    this.#server = new ContentServer(init.clock, () => init.folders(), this.#stopping.signal)
    this.#stopServing = init.neighbours.serve('content', (request, { id }) =>
      this.#server.answer(request, id),
    )
    this.#allowance = new Allowance(init.clock)
  }

  /** When a neighbour last asked for content that this member has, by `clock.elapsed()`. */
  get lastServedMs(): number {
    return this.#server.lastServedMs
  }

  /**
   * Yields the content from its start, and only bytes that fit its hash. `holders` gives the ids of the members that
   * offer it, which may change meanwhile. It throws `StaleError` once none of them can give the rest.
   */
  fetch(wanted: Wanted, holders: () => string[]): CheckedChunks {
    const checked: CheckedChunks = {
      digest: undefined,
      [Symbol.asyncIterator]: () => this.#download(wanted, holders, checked),
    }
    return checked
  }

  stop(): void {
    this.#stopServing()
    this.#stopping.abort()
  }

  async *#download(
    wanted: Wanted,
    holders: () => string[],
    checked: CheckedChunks,
  ): AsyncGenerator<Uint8Array> {
    const { init } = this
    const { hash, size, author, signal } = wanted
    const authorId = init.neighbours.all.find(({ id, name }) => author === name || author === id)?.id
    const remote = new RemoteContent({
      hash,
      size,
      clock: init.clock,
      holders: () => (this.#stopping.signal.aborted ? [] : holders().map((id) => this.#holderOf(id))),
      authorId,
    })
    const files = new LocalFiles(wanted, () => init.folders())
    try {
      const finding = findRecipe({ wanted, remote, files, allowance: this.#allowance, runtime: init })
      const recipe = await orAborted(finding, signal)
      yield* new Assembly(wanted, recipe, remote).chunks()
      checked.digest = { hash, blocks: recipe.hashes ?? NO_BYTES }
    } finally {
      remote.close()
      await files.close()
    }
  }

  #holderOf(id: string): Holder {
    const holder = this.#holders.get(id) ?? new Holder(id, this.init.neighbours, this.init.clock)
    this.#holders.set(id, holder)
    return holder
  }
}
