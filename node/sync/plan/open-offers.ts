import { type Edit, MAX_RENAMES } from './edits.ts'
import type { Trees } from './trees.ts'
import { hasSeen, isSameId, STORE } from './vectors.ts'

/** Whoever makes an offer. The replica needs only to tell them apart, and to name their members. */
export interface Offerer {
  readonly member: { name: string }
}

export interface Offered {
  edit: Edit
  /** How often its content could not be fetched. It is passed over while it rests from the last try. */
  failures: number
  isResting?: boolean
  /** The held edit, which goes before it, has been offered anew for its sake. */
  isAnswered?: boolean
}

const NONE: ReadonlyMap<Offerer, Offered> = new Map()

/** What other members offer and this one may yet take, and which of that it can act on. Pure. */
export class OpenOffers {
  /** Told when an offer no longer counts, because it was taken, overtaken or withdrawn. */
  onEnded: (offerer: Offerer, path: string) => void = () => {}
  readonly #byPath = new Map<string, Map<Offerer, Offered>>()

  constructor(private readonly trees: Trees) {}

  get paths(): Iterable<string> {
    return this.#byPath.keys()
  }

  at(path: string): ReadonlyMap<Offerer, Offered> {
    return this.#byPath.get(path) ?? NONE
  }

  /** Those that can give the content of this edit. */
  sourcesOf(path: string, edit: Edit): [Offerer, Offered][] {
    return [...this.at(path)].filter(([, offer]) => !offer.isResting && isSameId(edit, offer.edit))
  }

  add(offerer: Offerer, path: string, edit: Edit): void {
    const offers = this.#byPath.get(path) ?? new Map<Offerer, Offered>()
    this.#byPath.set(path, offers.set(offerer, { edit, failures: 0 }))
  }

  end(offerer: Offerer, path: string): void {
    const offers = this.#byPath.get(path)
    if (!offers?.delete(offerer)) return
    if (offers.size === 0) this.#byPath.delete(path)
    this.onEnded(offerer, path)
  }

  /** The offered edits that the directory could follow now. */
  usableAt(path: string): Edit[] {
    const isUsable = ({ edit, isResting }: Offered) =>
      !isResting &&
      !this.#awaitsStore(path, edit) &&
      !this.isRefuted(path, edit) &&
      this.#canFollow(path, edit)
    return [...this.at(path).values()].filter(isUsable).map(({ edit }) => edit)
  }

  /** Whether the edit rests on a version that the store was asked for, and did not have. */
  isRefuted(path: string, { seen }: Edit): boolean {
    const { replica, commits } = this.trees
    const claimed = seen[STORE] ?? 0
    return claimed > (replica.stored.get(path)?.version ?? 0) && claimed <= (commits.checked.get(path) ?? 0)
  }

  /** What the store has is learned from the store if it can be: the offer may be of a file that is deleted there. */
  #awaitsStore(path: string, edit: Edit): boolean {
    const { replica } = this.trees
    const [held, stored] = [replica.held.get(path), replica.stored.get(path)]
    if (edit.version === undefined || !replica.isStoreReadable || isSameId(edit, stored)) return false
    // The feed never names a deletion at a path that this member does not know, and taking it changes nothing.
    return (
      !!(edit.entry ?? held?.entry ?? stored?.entry) || (held !== undefined && held.version === undefined)
    )
  }

  /** For the deletion in a rename: whether the new name can be had, however often the file was renamed again. */
  #canFollow(path: string, edit: Edit, depth = 0): boolean {
    const { to } = edit
    if (!to || !this.trees.replica.lacksNewName(path, edit)) return true
    const next = [...this.at(to.path).values()].find(
      (offer) => !offer.isResting && hasSeen(offer.edit.seen, to),
    )
    return next !== undefined && depth < MAX_RENAMES && this.#canFollow(path, next.edit, depth + 1)
  }
}
