import * as fs from 'node:fs'
import { parentOf } from '../../../protocol/names.ts'
import type { FolderContext } from '../context.ts'
import type { Local } from '../plan/entries.ts'
import { ancestorsOf } from '../plan/names.ts'
import { INHERITED, LEFT_OPEN } from '../plan/privacy.ts'
import type { Step } from '../plan/steps.ts'
import { isPrivateAt, ownCountOf } from '../plan/stored-privacy.ts'
import type { Root } from './root.ts'
import type { Scanner } from './scanner.ts'

const OTHERS = 0o077
/** A link or a pipe may have taken the path's place. */
const OPEN_FLAGS = fs.constants.O_RDONLY | fs.constants.O_NOFOLLOW | fs.constants.O_NONBLOCK

/** Makes files and folders on this disk private or open, as `Privacy` decides. The caller has just confirmed each path. */
export class Modes {
  constructor(
    private readonly context: FolderContext,
    private readonly root: Root,
    private readonly scanner: Scanner,
  ) {}

  /** Gives the path the mode that it should have, and notes that. */
  settle(path: string): void {
    const { trees } = this.context
    const local = trees.local.get(path)
    const note = local && trees.privacy.nextNote(path, local)
    if (!local || !note) return
    const now = note.isPrivate === local.isPrivate ? local : this.#change(path, local, note.isPrivate)
    if (note.isPrivate && !now.isPrivate) throw new Error('this disk does not let it be made private')
    trees.setPrivacy(path, { ...note, isPrivate: now.isPrivate ?? false })
  }

  /** Call before an upload, so that what it says of the path and its folders is noted first. */
  settleWayTo(path: string): void {
    for (const place of [...ancestorsOf(path), path]) this.settle(place)
  }

  /** The mode of a download, but for its executable bits. A file that it replaces passes its own on. */
  modeOfDownload(path: string, { remote, like, isConflict }: Extract<Step, { do: 'download' }>): number {
    const { local, privacy } = this.context.trees
    const isReplacing = local.get(path)?.kind === 'file'
    const mode = isReplacing ? fs.lstatSync(this.scanner.diskPath(path)).mode : this.#defaultMode & 0o666
    const isPrivate =
      privacy.isPrivate(path, 'file') ||
      // The user may have opened the file here, but has not seen this content.
      (isConflict && isPrivateAt(ownCountOf(remote))) ||
      // An earlier release may have renamed and edited a private file, and dropped its count.
      (ownCountOf(remote) === 0 && like !== undefined && privacy.isPrivate(like, 'file'))
    return isPrivate ? mode & ~OTHERS : mode
  }

  /**
   * Makes a folder, private from the start if it should be. `origin` is the folder that a renamed file comes from,
   * which may be this one under its old name.
   */
  makeFolder(path: string, origin?: string): void {
    const { trees } = this.context
    const count = trees.privacy.countOf(path, 'folder')
    const inherits = !!origin && !trees.privacy.isStated(path) && trees.privacy.isPrivate(origin, 'folder')
    const isPrivate = isPrivateAt(count) || inherits || trees.privacy.mayBePrivateFolder(path)
    fs.mkdirSync(this.scanner.diskPath(path), isPrivate ? 0o700 : 0o777)
    // The note keeps this mode from passing for the user's own choice.
    const made = this.scanner.accept(path)
    if (trees.rules.modes && (made.isPrivate || count > 0)) {
      const note = { count: inherits ? count | INHERITED : count, isPrivate: made.isPrivate ?? false }
      trees.setPrivacy(path, { kind: 'folder', ...note })
    }
  }

  /** Call before a rename goes to the store. Without a word on an open folder, others would take it for the private one, renamed. */
  beforeRename(from: string, to: string): void {
    const { trees } = this.context
    const { privacy, local, remote, rules } = trees
    const formerCounts = remote.get(from)?.privacy?.counts.slice(1) ?? []
    for (const [index, [folder, origin]] of pairFolders(to, from).entries()) {
      const wasPrivate = isPrivateAt(formerCounts[index] ?? 0) || privacy.isPrivate(origin, 'folder')
      const isOpen = rules.modes && !local.get(folder)?.isPrivate && privacy.countOf(folder, 'folder') === 0
      if (wasPrivate && isOpen)
        trees.setPrivacy(folder, { kind: 'folder', count: LEFT_OPEN, isPrivate: false })
    }
  }

  get #defaultMode(): number {
    return this.context.trees.rules.modes?.defaultMode ?? 0o777
  }

  #change(path: string, local: Local, isPrivate: boolean): Local {
    const diskPath = this.scanner.diskPath(path)
    const descriptor = fs.openSync(diskPath, OPEN_FLAGS)
    try {
      const mode = fs.fstatSync(descriptor).mode & 0o7777
      const likeOwner = ((mode & 0o700) >> 3) | ((mode & 0o700) >> 6)
      fs.fchmodSync(descriptor, isPrivate ? mode & ~OTHERS : mode | (likeOwner & this.#defaultMode))
    } finally {
      fs.closeSync(descriptor)
    }
    // If a power cut kept the note and lost the mode, the path would seem to have been opened by the user.
    this.root.flushLater(diskPath)
    return this.scanner.accept(path, local.hash)
  }
}

/** Each folder above `path`, innermost first, with the one that is as far above `origin`, or else ''. */
export function pairFolders(path: string, origin: string): [string, string][] {
  return ancestorsOf(path)
    .reverse()
    .map((folder) => {
      origin = parentOf(origin)
      return [folder, origin]
    })
}
