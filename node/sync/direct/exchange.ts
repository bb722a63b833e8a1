import { MAX_PAGE_BYTES, MIN_PAGE_BYTES } from '../../../protocol/limits.ts'
import { isWithin } from '../../../protocol/names.ts'
import type { Neighbour, Neighbours } from '../../../protocol/neighbours.ts'
import type { OfferPage, OffersReply, OffersRequest } from '../../../protocol/schema/index.ts'
import { MAX_FOLDERS_IN_REPLY, PROBE_MS } from '../limits.ts'
import type { Runtime } from '../runtime.ts'
import { ContentExchange } from './content-exchange.ts'
import type { SharedFolder } from './shared-folder.ts'
import { Uplink } from './uplink.ts'

/** What the exchange needs of a folder, besides what content and parcels need. */
export interface ExchangingFolder extends SharedFolder {
  /** The held edits under `prefix` after the cursor, once they are durable. */
  pageAfter(cursors: OffersRequest['after'], pageBytes: number, prefix: string): Promise<OfferPage>
  /** Asks those of the neighbours who may have news, and drops the offers of all others. */
  follow(reachable: Neighbour[], withNews?: string): void
  noteUplink(): void
}

/** A member that has been told of news is not told again until it has asked. */
type Telling = 'up to date' | 'behind' | 'told'

/** Direct exchange for all folders of one node: it answers neighbours, and tells them when there is news. */
export class Exchange {
  readonly folders = new Set<ExchangingFolder>()
  readonly content: ContentExchange
  readonly uplink: Uplink
  /** By member. One that is missing is behind, since it may have asked an earlier run of this node. */
  readonly #telling = new Map<string, Telling>()
  readonly #stops: (() => void)[]
  #cancelRound: (() => void) | undefined
  #isRoundNear = false

  constructor(
    readonly neighbours: Neighbours,
    private readonly runtime: Runtime,
  ) {
    this.content = new ContentExchange({ ...runtime, neighbours, folders: () => this.folders })
    const onChange = () => {
      for (const folder of this.folders) folder.noteUplink()
    }
    this.uplink = new Uplink({ clock: runtime.clock, neighbours, content: this.content, onChange })
    this.#stops = [
      neighbours.serve('offers', (request, sender) => this.#answer(request, sender)),
      neighbours.serve('news', (_, sender) => {
        for (const folder of this.folders) folder.follow(this.#reachable, sender.id)
        return {}
      }),
    ]
  }

  /** Call when the answer to a neighbour would differ from the last. */
  noteNews(): void {
    for (const [id, telling] of this.#telling) if (telling === 'up to date') this.#telling.set(id, 'behind')
    if (this.#isRoundNear) return
    this.#isRoundNear = true
    this.#planRound(0)
  }

  stop(): void {
    for (const stop of this.#stops.splice(0)) stop()
    this.#cancelRound?.()
    this.uplink.stop()
    this.content.stop()
  }

  /** A `storage` member neither gives edits nor takes them. */
  get #reachable(): Neighbour[] {
    const { self, all } = this.neighbours
    if (!self || self.role === 'storage') return []
    return all.filter((each) => each.isReachable && each.role !== 'storage' && each.offers('offers'))
  }

  #planRound(ms: number): void {
    this.#cancelRound?.()
    if (this.#stops.length > 0) this.#cancelRound = this.runtime.clock.after(ms, () => this.#round())
  }

  /** Rounds also notice the members that have come and gone. */
  #round(): void {
    this.#isRoundNear = false
    const reachable = this.#reachable
    for (const folder of this.folders) folder.follow(reachable)
    for (const { id } of reachable) if ((this.#telling.get(id) ?? 'behind') === 'behind') void this.#tell(id)
    if (this.folders.size > 0 && !this.#isRoundNear) this.#planRound(PROBE_MS)
  }

  async #tell(id: string): Promise<void> {
    this.#telling.set(id, 'told')
    await this.neighbours.ask(id, 'news', {}).catch(() => this.#telling.set(id, 'behind'))
  }

  async #answer({ prefix, after, pageBytes }: OffersRequest, sender: Neighbour): Promise<OffersReply> {
    this.#telling.set(sender.id, 'up to date')
    if (this.neighbours.self?.role === 'storage') return { pages: [] }
    const overlaps = (folder: SharedFolder) =>
      isWithin(folder.prefix, prefix) || isWithin(prefix, folder.prefix)
    const folders = [...this.folders]
      .filter((each) => each.isSharing && overlaps(each))
      .slice(0, MAX_FOLDERS_IN_REPLY)
    const share = Math.min(Math.max(pageBytes, MIN_PAGE_BYTES), MAX_PAGE_BYTES) / folders.length
    return { pages: await Promise.all(folders.map((folder) => folder.pageAfter(after, share, prefix))) }
  }
}
