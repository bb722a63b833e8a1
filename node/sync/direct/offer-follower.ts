import type { Neighbour } from '../../../protocol/neighbours.ts'
import type { Offer, OfferPage } from '../../../protocol/schema/index.ts'
import { ignore, orAborted, sleep } from '../../../protocol/support/waiting.ts'
import type { FolderContext } from '../context.ts'
import * as limits from '../limits.ts'
import type { Edit } from '../plan/edits.ts'
import { isReserved } from '../plan/names.ts'
import type { Offerer } from '../plan/open-offers.ts'
import type { Mirror } from '../remote/mirror.ts'
import { readOffer } from './offers.ts'
import type { Source } from './shared-folder.ts'

/** A folder of a member that is in reach, which overlaps with this one. */
export interface Colleague {
  name: string
  prefix: string
  commits: boolean
  slowUplink?: number
}

interface FollowedFolder extends Source, Colleague {
  /** Where the next page begins. */
  position: number
}

interface Followed {
  neighbour: Neighbour
  /** By the id that the neighbour gives each. */
  folders: Map<string, FollowedFolder>
  hasNews: boolean
  isAsking: boolean
  /** Its last answer was not the end of what it has. */
  hasMore: boolean
  /** When the first of those answers was asked for. */
  sinceMs?: number
}

/** Keeps the offers of the neighbours, and of parcels, in one folder's replica. */
export class OfferFollower {
  onColleagues = ignore
  readonly #followed = new Map<string, Followed>()
  /** For each source, its offers that still count, each with the position from which it would be heard again. */
  readonly #open = new Map<Offerer, Map<string, number>>()

  constructor(private readonly context: FolderContext & { mirror: Mirror }) {
    context.trees.replica.offers.onEnded = (source, path) => this.#open.get(source)?.delete(path)
    context.trees.onChange((_, side) => {
      if (side === 'forgotten') this.startOver()
    })
  }

  get colleagues(): Colleague[] {
    // It is asked for each waiting edit, and `flatMap` takes ten times as long.
    const colleagues: Colleague[] = []
    for (const { folders } of this.#followed.values())
      for (const each of folders.values()) colleagues.push(each)
    return colleagues
  }

  /** Whether no neighbour is half-way through telling what it has. */
  get isComplete(): boolean {
    const earliestMs = this.context.clock.elapsed() - limits.MAX_LISTING_WAIT_MS
    for (const { hasMore, isAsking, sinceMs = 0 } of this.#followed.values())
      if (hasMore && isAsking && sinceMs > earliestMs) return false
    return true
  }

  follow(reachable: Neighbour[], withNews?: string): void {
    for (const id of this.#followed.keys()) if (!reachable.some((each) => each.id === id)) this.#drop(id)
    for (const neighbour of reachable) {
      const known = this.#followed.get(neighbour.id)
      const followed = known ?? {
        neighbour,
        folders: new Map(),
        hasNews: true,
        isAsking: false,
        hasMore: false,
      }
      this.#followed.set(neighbour.id, followed)
      if (neighbour.id === withNews) followed.hasNews = true
      if (followed.hasNews && !followed.isAsking) void this.#ask(followed)
      else if (withNews === undefined) this.#savePositions(followed)
    }
  }

  /** Has every neighbour tell all that it has again, as when offers that were passed over now matter. */
  startOver(): void {
    const { ledger, direct } = this.context
    for (const id of this.#followed.keys()) this.#drop(id)
    ledger.set('numbers', 'listening', (ledger.get('numbers', 'listening') ?? 0) + 1)
    direct?.noteNews()
  }

  /** The offer's path and edit, unless it is malformed or this folder leaves it out. */
  read(offer: Offer): { path: string; edit: Edit } | undefined {
    const { mirror, trees } = this.context
    const read = readOffer(offer, (name) => mirror.pathOf(name))
    const isFolder = (read?.edit.entry ?? trees.synced.get(read?.path ?? ''))?.kind === 'folder'
    const isLeftOut = (path: string | undefined) =>
      path !== undefined && (isReserved(path) || trees.leavesAlone(path, isFolder))
    return isLeftOut(read?.path) || isLeftOut(read?.edit.to?.path) ? undefined : read
  }

  consider(source: Source, offer: Offer, position = 0): void {
    const { mirror, trees, wakeUp } = this.context
    const { path, edit } = this.read(offer) ?? {}
    if (path === undefined) return
    const open = this.#open.get(source) ?? new Map<string, number>()
    this.#open.set(source, open)
    // The oldest stays first.
    open.delete(path)
    open.set(path, position)
    mirror.recall(path)
    const before = trees.remote.get(path)
    trees.replica.setOffer(source, path, edit)
    if (trees.remote.get(path)?.version !== before?.version) mirror.noteNews(path)
    wakeUp.notify()
  }

  withdraw(source: Source): void {
    const { trees, wakeUp, signal } = this.context
    const paths = [...(this.#open.get(source)?.keys() ?? [])]
    this.#open.delete(source)
    if (!signal.aborted) for (const path of paths) trees.replica.setOffer(source, path, undefined)
    wakeUp.notify()
  }

  #drop(id: string): void {
    const followed = this.#followed.get(id)
    if (!followed) return
    this.#savePositions(followed)
    this.#followed.delete(id)
    for (const folder of followed.folders.values()) this.withdraw(folder)
    if (followed.folders.size > 0) this.onColleagues()
  }

  /** The ledger keeps no offers, so after a restart the neighbour must go back to the first that was still open. */
  #savePositions({ neighbour, folders }: Followed): void {
    const { ledger, signal } = this.context
    const listening = ledger.get('numbers', 'listening') ?? 0
    const old = ledger.get('positions', neighbour.id)
    const now = [...folders].map(([folderId, folder]) => {
      const [first] = this.#open.get(folder)?.values() ?? []
      return { folderId, position: first ?? folder.position }
    })
    const others = this.#savedCursors(neighbour.id).filter(({ folderId }) => !folders.has(folderId))
    const row = { listening, cursors: [...now, ...others].slice(0, limits.MAX_FOLDERS_IN_REPLY) }
    if (now.length > 0 && !signal.aborted && JSON.stringify(row) !== JSON.stringify(old))
      ledger.set('positions', neighbour.id, row)
  }

  #savedCursors(id: string) {
    const { ledger } = this.context
    const saved = ledger.get('positions', id)
    return saved?.listening === (ledger.get('numbers', 'listening') ?? 0) ? saved.cursors : []
  }

  async #ask(followed: Followed): Promise<void> {
    const { clock, signal, wakeUp } = this.context
    const { id } = followed.neighbour
    followed.isAsking = true
    try {
      while (followed.hasNews && this.#followed.get(id) === followed && !this.#isFull(followed)) {
        followed.hasNews = false
        if (!followed.hasMore) followed.sinceMs = clock.elapsed()
        const count = await this.#askOnce(followed)
        if (followed.hasMore) followed.hasNews = true
        // Lets news gather, so that a burst of changes takes few requests.
        else if (count > 0)
          await sleep(
            clock,
            Math.min((count - 1) * limits.PAUSE_MS_PER_OFFER, limits.MAX_OFFERS_PAUSE_MS),
            signal,
          )
        if (followed.hasMore) await this.context.yieldTurn(signal)
      }
    } catch {
      // The next round asks again.
      if (this.#followed.get(id) === followed) this.#drop(id)
    } finally {
      followed.isAsking = false
      wakeUp.notify()
    }
  }

  /** Offers wait in memory until their content is here. */
  #isFull({ folders }: Followed): boolean {
    const counts = [...folders.values()].map((folder) => this.#open.get(folder)?.size ?? 0)
    return counts.reduce((sum, count) => sum + count, 0) >= limits.MAX_OPEN_OFFERS
  }

  /** Gives the number of offers. */
  async #askOnce(followed: Followed): Promise<number> {
    const { direct, prefix, signal } = this.context
    const { neighbour, folders } = followed
    const known = [...folders].map(([folderId, { position }]) => ({ folderId, position }))
    const saved = this.#savedCursors(neighbour.id).filter(({ folderId }) => !folders.has(folderId))
    const after = [...known, ...saved].slice(0, limits.MAX_FOLDERS_IN_REPLY)
    const asking = direct?.neighbours.ask(neighbour.id, 'offers', { prefix, after, pageBytes: 0 })
    const { pages = [] } = (asking && (await orAborted(asking, signal))) ?? {}
    if (this.#followed.get(neighbour.id) !== followed) return 0
    const before = JSON.stringify([...folders.values()].map(describe))
    if ([...folders.keys()].some((folderId) => !pages.some(({ end }) => end?.folderId === folderId)))
      this.#savePositions(followed)
    for (const [folderId, folder] of folders) {
      if (pages.some(({ end }) => end?.folderId === folderId)) continue
      folders.delete(folderId)
      this.withdraw(folder)
    }
    followed.hasMore = false
    for (const page of pages) {
      const from = after.find(({ folderId }) => folderId === page.end?.folderId)?.position ?? 0
      this.#takePage(followed, page, from)
    }
    if (JSON.stringify([...folders.values()].map(describe)) !== before) this.onColleagues()
    return pages.reduce((sum, { offers }) => sum + offers.length, 0)
  }

  #takePage(
    followed: Followed,
    { end, offers, more, prefix, commits, slowUplink }: OfferPage,
    from: number,
  ): void {
    if (!end || end.folderId.length > limits.MAX_FOLDER_ID_CHARACTERS) return
    const { id, name } = followed.neighbour
    const isNew = !followed.folders.has(end.folderId)
    const folder = followed.folders.get(end.folderId) ?? {
      member: { id, name },
      name,
      prefix,
      commits,
      position: 0,
    }
    followed.folders.set(end.folderId, Object.assign(folder, { commits, slowUplink, position: end.position }))
    if (from === 0 && isNew) this.context.trees.replica.forgetHolder(name)
    for (const offer of offers) this.consider(folder, offer, Math.min(from, end.position))
    if (more && end.position !== from) followed.hasMore = true
  }
}

const describe = ({ prefix, commits, slowUplink }: Colleague) => [prefix, commits, slowUplink]
