import { isConflictCopy } from '../../../protocol/conflict-names.ts'
import { PathTree } from '../../../protocol/support/path-tree.ts'
import { type Edit, lastNameOf } from './edits.ts'
import { type Entry, type Local, sharesContent } from './entries.ts'
import { ancestorsOf } from './names.ts'
import { PathIndex } from './path-index.ts'
import { dependsOnHash, weigh } from './precedence.ts'
import type { Trees } from './trees.ts'
import { hasSeen, STORE, type Vector } from './vectors.ts'

/** The next thing to do about the store at one path. Each write is on condition that `stored` is still the latest. */
export type Commit =
  | { do: 'lookUp'; claimed: number }
  | { do: 'write'; edit: Edit; entry: Entry; stored?: Edit; local: Local }
  | { do: 'remove'; edit: Edit; stored?: Edit }
  | { do: 'move'; edit: Edit; stored?: Edit; from: string; source: { deletion: Edit; stored: Edit } }

/** Which held edits the store lacks, and how each is to get there. Pure. */
export class Commits {
  /** The edits that are not in the store, and may be passed on. */
  readonly unstored = new Set<string>()
  /** For each path, the highest version that a member has claimed for it, and that the store was asked about. */
  readonly checked = new Map<string, number>()
  /** Renames that the store cannot make as such, by their vectors. */
  readonly unmovable = new WeakSet<Vector>()
  /** The unstored deletions that are halves of renames. */
  readonly deletionsByNewName = new PathIndex<string>()
  readonly #deletions = new PathTree<true>()
  readonly #newPaths = new Map<string, string>()

  constructor(private readonly trees: Trees) {}

  /** Call when the held edit or the rules have changed. */
  update(path: string): void {
    const held = this.trees.replica.held.get(path)
    const isUnstored = held !== undefined && held.version === undefined && this.trees.maySend(path, held)
    if (isUnstored) this.unstored.add(path)
    else if (!this.unstored.delete(path)) return
    this.#deletions.set(path, (isUnstored && !held.entry) || undefined)
    this.deletionsByNewName.set(path, isUnstored && held.to ? [held.to.path] : [])
    if (isUnstored && held.from) this.#newPaths.set(held.from.path, path)
    if (!isUnstored) this.#newPaths.delete(path)
  }

  /** Whether the store has an object at the path or under it, as far as this member knows. */
  isStored(path: string): boolean {
    const isThere = (each: string) => this.trees.replica.stored.get(each)?.entry !== undefined
    const isUnder = (tree: Pick<PathTree<unknown>, 'findUnder'>) =>
      tree.findUnder(path, isThere) !== undefined
    return isThere(path) || isUnder(this.trees.remote) || isUnder(this.#deletions)
  }

  /** The file that has the held edit's content, as far as sync knows. Of a file that has grown since, its beginning. */
  contentOf(path: string): Local | undefined {
    const { trees } = this
    const [local, entry] = [trees.local.get(path), trees.replica.held.get(path)?.entry]
    if (!local || !entry) return undefined
    if (entry.kind === 'folder') return local.kind === 'folder' ? local : undefined
    return [local, trees.fileAsSynced(path)].find((each) => each && sharesContent(each, entry))
  }

  /** `isStuck` tells the paths that sync has given up on, and that nothing may wait for. */
  next(path: string, isStuck: (path: string) => boolean): Commit | { do: 'wait'; on: string } | undefined {
    const { replica } = this.trees
    const [edit, stored] = [replica.held.get(path), replica.stored.get(path)]
    const claimed = this.#claimedAt(path)
    if (claimed > (stored?.version ?? 0)) return { do: 'lookUp', claimed }
    if (!edit || !this.#isDue(path)) return undefined

    if (!edit.entry) {
      const on = this.#awaitedNewName(path, edit, isStuck)
      return on === undefined ? { do: 'remove', edit, stored } : { do: 'wait', on }
    }
    // A restore has taken the file away, and the planner gives such an edit up.
    if (!this.trees.local.get(path) && this.trees.lacksFile(path)) return undefined
    const move = this.#moveTo(path, edit)
    const on = this.#deletionInTheWay(path, edit.entry, (each) => each === move?.from || isStuck(each))
    if (on !== undefined) return { do: 'wait', on }
    const local = this.contentOf(path)
    return move ?? (local && { do: 'write', edit, entry: edit.entry, stored, local })
  }

  /** The paths whose commits may depend on this one's. */
  tiedTo(path: string): string[] {
    return [this.trees.replica.held.get(path)?.from?.path, this.#newPaths.get(path)].flatMap(
      (each) => each ?? [],
    )
  }

  /** The latest version that other members say the store has. The feed tells no names with deletions, so it may not show it. */
  #claimedAt(path: string): number {
    const { replica } = this.trees
    const held = replica.held.get(path)
    const matters = held?.entry || replica.stored.get(path)?.entry || this.unstored.has(path)
    let claimed = matters ? (held?.seen[STORE] ?? 0) : 0
    for (const { edit } of replica.offers.at(path).values())
      if ((matters || edit.entry) && (edit.version ?? 0) > (this.checked.get(path) ?? 0))
        claimed = Math.max(claimed, edit.version ?? 0)
    return claimed
  }

  #isDue(path: string): boolean {
    const { held, stored } = this.trees.replica
    const [edit, latest] = [held.get(path), stored.get(path)]
    if (!edit || !this.unstored.has(path) || latest?.entry?.isTooNew) return false
    if (this.trees.replica.lacksNewName(path, edit)) return false
    return !latest || (weigh(edit, latest) === 'keep' && !dependsOnHash(edit, latest))
  }

  /** The store keeps a renamed file's old name until it has the new one, unless that needs the room. */
  #awaitedNewName(path: string, deletion: Edit, isStuck: (path: string) => boolean): string | undefined {
    const { held } = this.trees.replica
    const newPath = lastNameOf(deletion, (each) => held.get(each))?.path ?? this.#newPaths.get(path)
    if (newPath === undefined || !this.unstored.has(newPath) || !held.get(newPath)?.entry) return undefined
    const step = this.next(newPath, isStuck)
    // A deletion that is half of a rename may in turn be waiting for this one.
    const mayWaitForThis = step?.do === 'wait' && (held.get(step.on)?.to !== undefined || step.on === path)
    const movesOther = step?.do === 'move' && step.from !== path && !deletion.to
    return mayWaitForThis || movesOther || (!deletion.to && (!step || isStuck(newPath))) ? undefined : newPath
  }

  #moveTo(path: string, edit: Edit): Extract<Commit, { do: 'move' }> | undefined {
    const { held, stored } = this.trees.replica
    const target = stored.get(path)
    if (!edit.from || target?.entry || this.unmovable.has(edit.seen)) return undefined
    if (target && hasSeen(target.seen, edit.from)) return undefined
    const from = edit.from.path
    const [deletion, source] = [held.get(from), stored.get(from)]
    const isLeaving = deletion && !deletion.entry && this.#isDue(from)
    if (!isLeaving || !source || source.entry?.kind !== edit.entry?.kind) return undefined
    // Another content must not show under the name of a conflict copy, even for a moment.
    if (isConflictCopy(path) && edit.entry && !sharesContent(edit.entry, source.entry)) return undefined
    return { do: 'move', edit, stored: stored.get(path), from, source: { deletion, stored: source } }
  }

  /** A file and a folder of one name must not be in the store together, or the others would see the two clash. */
  #deletionInTheWay(path: string, { kind }: Entry, isExempt: (path: string) => boolean): string | undefined {
    const isGoing = (each: string) => this.#deletions.get(each) && this.#isDue(each) && !isExempt(each)
    const isFile = (each: string) => this.trees.replica.stored.get(each)?.entry?.kind !== 'folder'
    const above = ancestorsOf(path).find((folder) => isGoing(folder) && isFile(folder))
    return (
      above ?? (kind === 'folder' ? undefined : this.#deletions.findUnder(path, (each) => !!isGoing(each)))
    )
  }
}
