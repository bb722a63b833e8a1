import { MAX_PAGE_ENTRIES } from '../../protocol/limits.ts'
import { isWithin } from '../../protocol/names.ts'
import type { Neighbour } from '../../protocol/neighbours.ts'
import type { Offer, OfferCursor, OfferPage } from '../../protocol/schema/index.ts'
import { randomBytes } from '../../protocol/support/ids.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { offerBytes } from '../../protocol/traffic/costs.ts'
import type { ExchangingFolder } from './direct/exchange.ts'
import { offerOf, readOffer } from './direct/offers.ts'
import type { Source } from './direct/shared-folder.ts'
import { attempt, StaleError } from './errors.ts'
import { MAX_PATHS_PER_PAGE } from './limits.ts'
import { LocalReader } from './local/local-reader.ts'
import type { Engine } from './parts.ts'
import { hasSeenEdit } from './plan/edits.ts'
import { childOf } from './plan/names.ts'
import { weigh } from './plan/precedence.ts'
import { idOf } from './plan/vectors.ts'
import type { Digest } from './state/blocks.ts'

/** One folder's side of direct exchange: what it gives to other members, and what it lets them tell it. */
export class Sharing implements ExchangingFolder {
  readonly prefix: string
  readonly #listeners = new Set<() => void>()
  /** What neighbours have been told of, and what is durable and so may go into parcels. */
  #told = ''
  #savedEnd: number

  constructor(private readonly parts: Engine) {
    this.prefix = parts.prefix
    this.#savedEnd = parts.editLog.end
  }

  get isSharing(): boolean {
    const { state, direct, signal } = this.parts
    return !!direct && !signal.aborted && state.isOperational && !state.isPausedByUser
  }

  get leavingOut() {
    return this.parts.guard.leavingOut
  }

  /** Call at the end of each turn of the work loop. */
  tellOfChanges(): void {
    const { direct, editLog, ledger, guard, offers } = this.parts
    if (!direct) return
    // Other rules let other paths out and in, so both sides must go through all edits again.
    const rules = guard.leavingOut?.stamp
    if (rules !== undefined && rules !== ledger.get('texts', 'rules')) {
      ledger.set('texts', 'rules', rules)
      ledger.set('texts', 'folderId', randomBytes(this.parts.random, 8).toString('hex'))
      offers.startOver()
    }
    const { end } = editLog
    const now = [this.isSharing, this.#commits, direct.uplink.slowRate, end, rules].join()
    if (now === this.#told) return
    this.#told = now
    direct.noteNews()
    ledger.save().then(() => {
      this.#savedEnd = Math.max(this.#savedEnd, end)
      for (const listener of this.#listeners) listener()
    }, ignore)
  }

  async pageAfter(cursors: OfferCursor[], pageBytes: number, within: string): Promise<OfferPage> {
    const { editLog, ledger, direct, prefix } = this.parts
    const folderId = ledger.get('texts', 'folderId') ?? ''
    const asked = cursors.find((each) => each.folderId === folderId)?.position ?? 0
    const end = { folderId, position: editLog.end }
    const offers: Offer[] = []
    let [bytes, paths] = [0, 0]
    // A position that this folder has not reached is from before its home was put back.
    for (const { path, position } of editLog.after(asked > editLog.end ? 0 : asked)) {
      const offer = isWithin(within, childOf(prefix, path)) ? this.#offerAt(path) : undefined
      if (offer) bytes += offerBytes(offer)
      if (offer) offers.push(offer)
      if (bytes < pageBytes && offers.length < MAX_PAGE_ENTRIES && ++paths < MAX_PATHS_PER_PAGE) continue
      end.position = position
      break
    }
    const more = end.position < editLog.end
    const page = { end, offers, more, prefix, commits: this.#commits, slowUplink: direct?.uplink.slowRate }
    // An edit that a kill made this member forget would later cross its own next one.
    if (end.position > this.#savedEnd) await ledger.save()
    return page
  }

  follow(reachable: Neighbour[], withNews?: string): void {
    this.parts.offers.follow(this.isSharing ? reachable : [], withNews)
  }

  noteUplink(): void {
    const { turns, commits } = this.parts
    if (turns.hasFasterColleague) void commits.interrupt(new StaleError('a colleague has a faster uplink'))
    turns.wake()
  }

  openContent(hash: string): LocalReader | undefined {
    return this.parts.sources.open(hash)
  }

  *files() {
    for (const each of this.parts.trees.local) if (each[1].kind === 'file' && !each[1].blocked) yield each
  }

  openFile(path: string): LocalReader | undefined {
    const { trees, scanner } = this.parts
    const local = trees.local.get(path)
    if (local?.kind !== 'file' || local.blocked) return undefined
    return attempt(() => new LocalReader(scanner.diskPath(path), local, this.parts))
  }

  digestOf(hash: string): Digest | undefined {
    const { trees, ledger } = this.parts
    for (const path of trees.byContent.get(hash)) {
      const digest = ledger.get('blocks', path)
      if (digest?.hash === hash) return digest
    }
    return undefined
  }

  *unstored(): Generator<Offer> {
    const { trees, ledger } = this.parts
    for (const path of trees.commits.unstored) {
      const isDurable = (ledger.get('held', path)?.position ?? Infinity) <= this.#savedEnd
      const offer = isDurable ? this.#offerAt(path) : undefined
      if (offer) yield offer
    }
  }

  onChange(listener: () => void): () => void {
    this.#listeners.add(listener)
    return () => this.#listeners.delete(listener)
  }

  consider(source: Source, offer: Offer): void {
    if (this.isSharing) this.parts.offers.consider(source, offer)
  }

  withdraw(source: Source): void {
    this.parts.offers.withdraw(source)
  }

  awaits(offer: Offer): boolean {
    const read = this.parts.offers.read(offer)
    const held = read && this.parts.trees.replica.held.get(read.path)
    // One that has lost to the held edit may still beat the next.
    return !!read && !(held && (weigh(held, read.edit) === 'same' || hasSeenEdit(held.seen, read.edit)))
  }

  withholds(offer: Offer): boolean {
    const { trees, mirror } = this.parts
    const read = readOffer(offer, (name) => mirror.pathOf(name))
    return read !== undefined && !trees.maySend(read.path, read.edit)
  }

  isStored(offer: Offer): boolean {
    const read = this.parts.offers.read(offer)
    if (!read) return false
    const { stored, held } = this.parts.trees.replica
    const [latest, own] = [stored.get(read.path), held.get(read.path)]
    return (
      (!!latest && hasSeenEdit(latest.seen, read.edit)) ||
      (!!own?.version && weigh(own, read.edit) === 'same')
    )
  }

  membersWith({ name }: Offer): readonly string[] {
    const { trees, mirror } = this.parts
    return trees.replica.held.get(mirror.pathOf(name) ?? '')?.with ?? []
  }

  noteParcels(holder: string, offers: Offer[]): void {
    const { trees, prefix } = this.parts
    const parcelled = new Set(offers.map((offer) => `${idOf(offer)}/${offer.name}`))
    for (const path of [...trees.commits.unstored]) {
      const held = trees.replica.held.get(path)
      if (held)
        trees.replica.noteParcel(path, holder, parcelled.has(`${idOf(held)}/${childOf(prefix, path)}`))
    }
  }

  get #commits(): boolean {
    return this.isSharing && !this.parts.shortage.of('write')
  }

  #offerAt(path: string): Offer | undefined {
    const { trees, prefix } = this.parts
    const edit = trees.offerAt(path)
    return edit && offerOf(prefix, path, edit)
  }
}
