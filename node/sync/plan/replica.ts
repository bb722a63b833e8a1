import { extended } from '../../../protocol/support/extended.ts'
import { Multimap } from '../../../protocol/support/multimap.ts'
import { asStored, type Edit, type EditAt, editAfter, idsOf, merged, versionOf } from './edits.ts'
import { type Entry, isSameContent, type Remote } from './entries.ts'
import { type Offered, type Offerer, OpenOffers } from './open-offers.ts'
import { cross, dependsOnHash, weigh } from './precedence.ts'
import type { Trees } from './trees.ts'
import { hasSeen, idOf, includes, isSameId, STORE } from './vectors.ts'

/** The edit that the directory holds at a path. */
export interface Held extends Edit {
  /** The other members that are known to hold it, while it is not in the store. */
  with?: readonly string[]
  /** The members with which this one has left it in a parcel. */
  parcelsAt?: readonly string[]
}

/**
 * For each path: the edit that this member holds, the store's version, and what other members offer. It gives the
 * planner the best of them as the remote entry, and takes that edit once the directory has followed. Pure.
 */
export class Replica {
  readonly held = new Map<string, Held>()
  readonly stored = new Map<string, Edit>()
  /** This run's id in version vectors. */
  writer = ''
  readonly offers: OpenOffers
  /** The deletions that the directory has yet to follow. */
  readonly #deletions = new Map<string, Edit>()
  /** The paths whose stored version is out of reach, and must not hold up the edits that are within it. */
  readonly #passedOver = new Set<string>()
  /** By new name: the paths whose deletions wait for it. */
  readonly #oldNames = new Multimap()
  #isStoreReadable = true

  constructor(private readonly trees: Trees) {
    this.offers = new OpenOffers(trees)
  }

  get isStoreReadable(): boolean {
    return this.#isStoreReadable
  }

  set isStoreReadable(isReadable: boolean) {
    if (isReadable === this.#isStoreReadable) return
    this.#isStoreReadable = isReadable
    const paths = [...this.#passedOver, ...this.offers.paths]
    this.#passedOver.clear()
    for (const path of paths) this.refresh(path)
  }

  get hasPassedOver(): boolean {
    return this.#passedOver.size > 0
  }

  setStored(path: string, edit: Edit | undefined): void {
    if (edit) this.stored.set(path, edit)
    else this.stored.delete(path)
    this.refresh(path)
    this.trees.announce(path, 'stored')
    this.#releaseOldNames(path)
  }

  /** Without an edit, it withdraws the offer. */
  setOffer(offerer: Offerer, path: string, edit: Edit | undefined): void {
    if (edit) this.offers.add(offerer, path, edit)
    else this.offers.end(offerer, path)
    this.reconsider(path)
  }

  /** Call when an offer has begun or ended a rest. */
  reconsider(path: string): void {
    this.refresh(path)
    this.trees.announce(path, 'offers')
    this.#releaseOldNames(path)
  }

  /** Call when the step at `path` waits for the store. Gives true if the planner now has another entry to work on. */
  passOverStore(path: string): boolean {
    const { synced, remote } = this.trees
    const [held, stored, edit] = [this.held.get(path), this.stored.get(path), remote.get(path)?.edit]
    if (this.#isStoreReadable || !stored || edit !== stored || this.#passedOver.has(path)) return false
    // A file whose version is unknown would look deleted without the store's entry.
    if (synced.get(path)?.version === 0 || weigh(held, stored) === 'same') return false
    const hasOffer = [...this.offers.at(path).values()].some(({ edit }) => isBetter(held, edit))
    if (!hasOffer && !this.trees.hasUnnotedChange(path)) return false
    this.#passedOver.add(path)
    this.refresh(path)
    return remote.get(path)?.edit !== edit
  }

  hold(path: string, edit: Held | undefined): void {
    if (edit) this.held.set(path, edit)
    else this.held.delete(path)
    this.trees.announce(path, 'held')
    this.#releaseOldNames(path)
  }

  /** Notes a change that the user has made here. The caller then sets the synced entry. */
  make(path: string, entry: Entry | undefined, { from, to }: { from?: string; to?: EditAt } = {}): Edit {
    const { author } = this.trees
    const origin = from === undefined ? undefined : this.held.get(from)
    const firstPath = origin?.version === undefined ? (origin?.from?.path ?? from) : from
    const edit = editAfter(this.held.get(path), entry, { writer: this.writer, author }, firstPath)
    if (to) edit.to = to
    this.hold(path, edit)
    return edit
  }

  /** The directory now has this edit at the path. */
  take(path: string, edit: Edit): void {
    const held = this.held.get(path)
    const verdict = weigh(held, edit)
    // A deletion that has seen the edit may have been taken while its content was on the way.
    if (verdict === 'same' || verdict === 'keep') return
    const lost = held && verdict === 'yield' ? [idOf(held)] : []
    // A plain write cannot say that it only touched the file.
    const isTouch = edit.writer === STORE && held && edit.entry && isSameContent(edit.entry, held.entry)
    const taken = isTouch ? extended(edit, { touches: held.touches ?? idsOf(held) }) : edit
    this.hold(path, held ? merged(taken, { seen: held.seen, losers: lost }) : taken)
  }

  /** For a download that has ended. It counts even if there is a newer edit by now, or a growing file would never arrive. */
  isStillWanted(path: string, { edit, privacy }: Remote): boolean {
    const [held, now] = [this.held.get(path), this.trees.remote.get(path)]
    // What an entry says of its folders' privacy counts only while it is in the tree.
    if (privacy && (!now || weigh(edit, now.edit) === 'keep')) return false
    return weigh(held, edit) !== 'keep'
  }

  /** The deletion that the directory has yet to follow at this path. */
  deletionAt(path: string): Edit | undefined {
    return this.#deletions.get(path)
  }

  /**
   * Whether this deletion is half of a rename whose other half is neither here nor in the store. Such a deletion must
   * not go on alone: the one member that has the new name may never come back.
   */
  lacksNewName(path: string, { to }: Edit): boolean {
    if (!to || [this.held, this.stored].some((edits) => hasSeen(edits.get(to.path)?.seen ?? {}, to)))
      return false
    this.#oldNames.add(to.path, path)
    return true
  }

  /** The directory has lost the held edit's content, or the store the version that it was. */
  forget(path: string): void {
    this.hold(path, undefined)
    this.trees.setSynced(path, undefined)
    // The other half of a rename would delete the file for everyone.
    for (const oldName of [...this.trees.commits.deletionsByNewName.get(path)]) this.forget(oldName)
  }

  /** The member is about to tell anew of all that it holds, and may have lost some. */
  forgetHolder(name: string): void {
    for (const path of [...this.trees.commits.unstored]) {
      const held = this.held.get(path)
      if (!held?.with?.includes(name)) continue
      this.hold(path, extended(held, { with: held.with.filter((each) => each !== name) }))
      this.refresh(path)
    }
  }

  /** Notes whether this member has the held edit in a parcel at that holder. */
  noteParcel(path: string, holder: string, isThere: boolean): void {
    const held = this.held.get(path)
    const { parcelsAt = [] } = held ?? {}
    if (!held || held.version !== undefined || parcelsAt.includes(holder) === isThere) return
    const others = parcelsAt.filter((each) => each !== holder)
    this.hold(path, extended(held, { parcelsAt: isThere ? [...others, holder] : others }))
    this.refresh(path)
  }

  /** Works out the remote entry anew. `Trees` calls it when the synced entry has changed. */
  refresh(path: string): void {
    const { trees } = this
    this.#hearOfHeld(path)
    const [held, synced] = [this.held.get(path), trees.synced.get(path)]
    const best = this.#bestAt(path)
    if (best && best !== held) {
      const isFollowed = best.entry
        ? synced?.version === versionOf(best)
        : (!synced || synced.kind === 'folder') && !this.lacksNewName(path, best)
      if (isFollowed && !isSameId(best, held)) {
        this.take(path, best)
        this.refresh(path)
        return
      }
    }
    if (best && best !== held && !best.entry) this.#deletions.set(path, best)
    else this.#deletions.delete(path)
    const [old, remote] = [trees.remote.get(path), best?.entry && viewOf(best, best.entry, held)]
    if (old?.edit !== remote?.edit || old?.crossing !== remote?.crossing) trees.setRemote(path, remote)
  }

  /** Notes whether the store has the held edit, and what the offers say of it. */
  #hearOfHeld(path: string): void {
    const stored = this.stored.get(path)
    const before = this.held.get(path)
    if (!before) return
    let held: Held = before
    if (stored?.version && isSameId(stored, held) && !isUpToDate(held, stored))
      held = asStored(held, stored.version, stored)
    // An earlier release took this version without its id.
    else if (stored && held.writer === STORE && stored.writer !== STORE && held.version === stored.version)
      held = asStored({ ...stored, entry: held.entry }, held.count, stored)
    // What the store's version has replaced is replaced by an edit that has seen that version.
    else if (
      stored &&
      held.version === undefined &&
      hasSeen(held.seen, stored) &&
      !hasSeen(stored.seen, held)
    )
      held = merged(held, stored)
    for (const [offerer, offer] of this.offers.at(path)) held = this.#hearOffer(path, held, offerer, offer)
    if (held === before) return
    this.hold(path, held)
    this.trees.renumber(path, before, held)
  }

  /** Gives the held edit with what the offer adds to it. It ends an offer that can never win. */
  #hearOffer(path: string, before: Held, offerer: Offerer, offer: Offered): Held {
    const [{ edit }, { name }] = [offer, offerer.member]
    const verdict = weigh(before, edit)
    const [isSame, hasSeenHeld] = [verdict === 'same', hasSeen(edit.seen, before)]
    // That member has settled a conflict the other way, and may long have dropped this one's offer.
    if (verdict === 'keep' && hasSeenHeld && !offer.isAnswered && cross(before, edit)) {
      offer.isAnswered = true
      this.trees.announce(path, 'reoffered')
    }
    // That member has what this one has, and may have got there past other edits.
    const isAlike =
      isSame || (verdict === 'keep' && !(edit.entry ?? before.entry ?? edit.version ?? before.version))
    // Only the store itself says how far it has got.
    const { [STORE]: _, ...seen } = edit.seen
    let held: Held = isAlike ? merged(before, { seen, losers: edit.losers }) : before
    if (held.version === undefined && hasSeenHeld && isSame !== (held.with?.includes(name) ?? false)) {
      const others = (held.with ?? []).filter((each) => each !== name)
      held = extended(held, { with: isSame ? [...others, name] : others })
    }
    if (isSame && held.version === undefined && edit.version !== undefined) {
      // While the store can be asked, its own word is waited for.
      if (this.#isStoreReadable || this.offers.isRefuted(path, edit)) return held
      held = asStored(held, edit.version, edit)
    }
    const isOlder = (edit.version ?? Infinity) <= (held.version ?? 0)
    // An offer that has lost to this edit may still beat the next one, unless all that it has seen is known here.
    const isSpent = isSame || isOlder || (verdict === 'keep' && includes(held.seen, edit.seen))
    if (isSpent && !(isSame && held.entry && this.trees.lacksFile(path))) this.offers.end(offerer, path)
    return held
  }

  #bestAt(path: string): Edit | undefined {
    const [held, stored] = [this.held.get(path), this.stored.get(path)]
    const isInReach =
      stored && (!this.#passedOver.has(path) || this.offers.sourcesOf(path, stored).length > 0)
    const offered = this.offers.usableAt(path)
    // A conflict with a version that a neighbour has replaced is a conflict with that neighbour's edit.
    const replacesStored = (edit: Edit) =>
      stored && edit.version === undefined && weigh(edit, stored) === 'keep' && !cross(edit, stored)
    const isWanted =
      isInReach && isBetter(held, stored) && !(held && cross(held, stored) && offered.some(replacesStored))
    let best = isWanted ? stored : held
    for (const edit of offered) {
      // Without the store, a neighbour's word for the content of a plain write will do.
      const addsHash =
        best === stored && isSameId(edit, stored) && !stored?.entry?.hash && !this.#isStoreReadable
      if (isBetter(held, edit) && (best === held || addsHash || isBetter(best, edit))) best = edit
    }
    return best
  }

  #releaseOldNames(newName: string): void {
    for (const path of [...this.#oldNames.get(newName)]) {
      this.#oldNames.delete(newName, path)
      this.refresh(path)
      this.trees.announce(path, 'offers')
    }
  }
}

function isBetter(mine: Edit | undefined, other: Edit): boolean {
  const verdict = weigh(mine, other)
  return verdict === 'take' || verdict === 'yield'
}

function isUpToDate(held: Edit, stored: Edit): boolean {
  const [mine, theirs] = [held.entry, stored.entry]
  const isSameEntry = mine?.bodyId === theirs?.bodyId && (theirs?.hash ?? mine?.hash) === mine?.hash
  return held.version === stored.version && isSameEntry
}

function viewOf(edit: Edit, entry: Entry, held: Edit | undefined): Remote {
  const remote: Remote = extended(entry, { version: versionOf(edit), edit })
  if (!held || edit === held) return remote
  if (weigh(held, edit) === 'yield') remote.crossing = 'conflict'
  else if (cross(held, edit)) remote.crossing = 'harmless'
  if (dependsOnHash(held, edit)) remote.crossing = 'unclear'
  return remote
}
