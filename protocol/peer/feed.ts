import { FEED_LENGTH, MAX_PAGE_ENTRIES } from '../limits.ts'
import type { FeedReply, FeedRequest, ObjectState } from '../schema/index.ts'
import { defined } from '../support/defined.ts'
import { isId } from '../support/ids.ts'
import type { Tables } from '../tables/tables.ts'
import { listPage, pageOf, type StateOf } from './pages.ts'

/**
 * The objects that changed lately, in order. The feed lives in memory, so a cursor is valid only until the peer
 * restarts. A subscriber with an unknown cursor is first given every object.
 */
export class Feed {
  readonly #changes: { objectId: string; isCommit: boolean }[] = []
  #count = 0

  constructor(
    private readonly runId: string,
    private readonly tables: Tables,
  ) {}

  /** Call once the change is durable, and before it is acknowledged. */
  note(objectId: string, isCommit: boolean): void {
    this.#changes[this.#count++ % FEED_LENGTH] = { objectId, isCommit }
  }

  /** A cursor is `runId/position`. While every object is being listed, it ends in `/objectId` of the last one. */
  page(fullStateOf: StateOf, { cursor, committedOnly, pageBytes }: FeedRequest): FeedReply {
    const stateOf: StateOf = committedOnly ? (id) => committedPart(fullStateOf(id)) : fullStateOf
    const [runId, digits, listedTo] = cursor.split('/')
    const position = Number(digits)
    const isKnown =
      runId === this.runId &&
      Number.isInteger(position) &&
      position <= this.#count &&
      position >= Math.max(0, this.#count - FEED_LENGTH)
    if (!isKnown) return this.#listing(stateOf, this.#count, '', pageBytes)
    if (isId(listedTo)) return this.#listing(stateOf, position, listedTo, pageBytes)

    const end = Math.min(this.#count, position + MAX_PAGE_ENTRIES)
    const firstAt = new Map<string, number>()
    for (let at = position; at < end; at++) {
      const { objectId, isCommit } = defined(this.#changes[at % FEED_LENGTH])
      if ((isCommit || !committedOnly) && !firstAt.has(objectId)) firstAt.set(objectId, at)
    }
    const objects = pageOf(stateOf, firstAt.keys(), pageBytes)
    const next = [...firstAt.values()][objects.length] ?? end
    return { objects, more: next < this.#count, cursor: `${this.runId}/${next}` }
  }

  #listing(stateOf: StateOf, position: number, after: string, pageBytes?: number): FeedReply {
    const { objects, more } = listPage(stateOf, this.tables, after, pageBytes)
    const cursor = `${this.runId}/${position}${more ? `/${objects.at(-1)?.objectId}` : ''}`
    return { objects, more: more || position < this.#count, cursor }
  }
}

function committedPart(state: ObjectState | undefined): ObjectState | undefined {
  return state && { committed: state.committed }
}
