import { conflictPath } from '../../../protocol/conflict-names.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { copyOf, type Edit, idOfCopy, makerOfContent, versionOf } from './edits.ts'
import { type Local, sharesContent } from './entries.ts'
import { childOf } from './names.ts'
import type { Trees } from './trees.ts'
import { type EditId, hasSeen } from './vectors.ts'

/** What becomes of an edit that loses. Every member that holds it makes the same copy, with the same name and id. Pure. */
export class ConflictCopies {
  constructor(private readonly trees: Trees) {}

  /** The held edit, if the file has its content and so can become its copy. */
  loserAt(path: string): Edit | undefined {
    const { local, synced, replica } = this.trees
    const [file, held] = [local.get(path), replica.held.get(path)]
    const isSynced = held && synced.get(path)?.version === versionOf(held)
    return isSynced && file && sharesContent(file, held.entry) ? held : undefined
  }

  idOf(path: string, loser: Edit): EditId {
    return idOfCopy(childOf(this.trees.prefix, path), makerOfContent(loser))
  }

  /** `before` is what the copy's path held. */
  editOf(path: string, loser: Edit, before: Edit | undefined): Edit {
    return copyOf(childOf(this.trees.prefix, path), loser, path, before)
  }

  /** The name follows from the loser alone, unless something else has it. */
  pathOf(path: string, loser: Edit): string {
    const { trees } = this
    const id = this.idOf(path, loser)
    const isTaken = (copy: string) =>
      !hasSeenAt(trees.replica.held, copy, id) &&
      (hasSeen(trees.remote.get(copy)?.edit.seen ?? {}, id) ? trees.local.holds(copy) : trees.isTaken(copy))
    const [{ author = trees.author }, { count }] = [loser, makerOfContent(loser)]
    const naming = { author, version: count, prefix: trees.prefix }
    return conflictPath(path, naming, isTaken)
  }

  /** Whether the held edit's copy is here already, or was and has been edited or deleted since. */
  isMade(path: string): boolean {
    const { held } = this.trees.replica
    const loser = held.get(path)
    return loser !== undefined && hasSeenAt(held, this.pathOf(path, loser), this.idOf(path, loser))
  }

  /** Whether this member has had the copy, or the store has. */
  isKnown(path: string, loser: Edit): boolean {
    const { held, stored } = this.trees.replica
    return [held, stored].some((edits) => hasSeenAt(edits, this.pathOf(path, loser), this.idOf(path, loser)))
  }

  /** Notes that the file of `loser` has been renamed from `path` to `copy`, where it is `local`. */
  noteMade(path: string, copy: string, local: Local, loser: Edit): void {
    const { trees } = this
    const synced = trees.synced.get(path)
    // If the user has touched the file since that edit, the touch then goes on as an edit of the copy.
    const { size, mtimeMs, executable, hash } = synced ?? local
    const edit = this.editOf(path, loser, trees.replica.held.get(copy))
    trees.replica.hold(copy, edit)
    const agreement = { version: versionOf(edit), isBehind: synced?.isBehind }
    trees.agree(copy, extended(local, { size, mtimeMs, executable, hash, unsure: true }), agreement)
  }

  /** Call when the file at `path` has made way for a folder. What it held is then deleted there. */
  noteMadeWay(path: string, copy: string): void {
    const { replica, synced } = this.trees
    const held = replica.held.get(path)
    if (!held?.entry || synced.get(path)?.version !== versionOf(held)) return
    const id = this.idOf(path, held)
    replica.make(path, undefined, {
      to: hasSeenAt(replica.held, copy, id) ? { path: copy, ...id } : undefined,
    })
  }
}

function hasSeenAt(edits: ReadonlyMap<string, Edit>, path: string, id: EditId): boolean {
  return hasSeen(edits.get(path)?.seen ?? {}, id)
}
