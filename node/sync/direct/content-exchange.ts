import type { Neighbours } from '../../../protocol/neighbours.ts'
import type { Runtime } from '../runtime.ts'
import type { SharedFolder, Wanted } from './shared-folder.ts'

export interface ContentExchangeInit extends Runtime {
  neighbours: Neighbours
  folders(): Iterable<SharedFolder>
}

/** Gives the content of synced files to other members, and fetches it from them. There is one for each node. */
export class ContentExchange {
  constructor(readonly init: ContentExchangeInit) {}

  /** When a neighbour last asked for content, by `clock.elapsed()`. */
  get lastServedMs(): number {
    return -Infinity
  }

  /**
   * Yields the content from its start. `holders` gives the ids of the members that offer it, which may change meanwhile.
   * It throws `StaleError` once none of them can give the rest.
   */
  fetch(_wanted: Wanted, _holders: () => string[]): AsyncIterable<Uint8Array> {
    throw new Error('not built')
  }

  stop(): void {}
}
