import { isConflictCopy } from '../../../dist/protocol/conflict-names.js'

/** What a folder has in the place of content. */
const FOLDER = 'folder'
/** Ample for sync to note a download in its ledger, or to look at the folder after a start. */
const NOTING_MS = 1000

/**
 * Looks at one laptop's folder after each change. It notes what the user did, and checks what sync did. It knows
 * nothing of sync's state, and sees only what a person at that laptop could.
 */
export class Witness {
  /** By path: `{ inode, content, sinceMs }`. */
  view = new Map()
  /** By path: the contents that have been there, and `FOLDER`. */
  #past = new Map()
  /** By path: when something first was there, and when it last ceased to be free. */
  #firstMs = new Map()
  #freeMs = new Map()
  /** By path: an index into its changes. The folder has got at least that far. */
  #reached = new Map()
  /** Those that have been in the folder. Any other that sync puts there is a download. */
  #inodes = new Set()
  /** The latest downloads of new files: `{ path, content, inode, ms, isCutShort }`. */
  #downloads = []
  #revision = -1

  constructor(user, { plan, contents, journal, fail, privateTops }) {
    Object.assign(this, { user, plan, contents, journal, fail, privateTops, name: user.laptop.name })
  }

  hasHad(path, content) {
    return this.pastOf(path).has(content)
  }

  pastOf(path) {
    return this.#past.get(path) ?? new Set()
  }

  firstSeenMs(path) {
    return this.#firstMs.get(path) ?? 0
  }

  /** Whether no file has been at the path at some moment from `ms` on. */
  wasFreeSince(path, ms) {
    const now = this.view.get(path)?.content
    return now === undefined || now === FOLDER || this.#freeMs.get(path) >= ms
  }

  /** Whether the folder shows the last change that anybody made at this path. */
  isCurrentAt(path) {
    const changes = this.contents.changesAt(path)
    const here = this.view.get(path)?.content
    if (this.contents.uncertain.has(path) || here !== changes.at(-1)?.content) return false
    // A folder that never had the file cannot show that its deletion has come.
    return here !== undefined || changes.length === 0 || this.hasHad(path, changes.at(-2).content)
  }

  afterUser() {
    for (const { path, old, content, inode } of this.#look()) {
      if (content === FOLDER) this.contents.noteWriter(this.name, path)
      const [before, after] = [old, content].map((each) => (each === FOLDER ? undefined : each))
      if (!before && !after) continue
      const isRename = after !== undefined && (after.author !== this.name || after.holders.has(this.name))
      this.contents.noteChange(this.name, path, before, after, { isRename })
      this.#reached.set(path, this.contents.changesAt(path).length - 1)
      this.#noteArrival(after, inode)
    }
    if (this.user.laptop.awakeSince(0) < NOTING_MS) this.#excuseUnproven()
  }

  afterKill() {
    const { laptop } = this.user
    const isRecent = ({ ms, isCutShort }) => laptop.awakeSince(isCutShort ? 0 : ms) < NOTING_MS
    this.#downloads = this.#downloads.filter(isRecent).map((each) => ({ ...each, isCutShort: true }))
    this.#excuseUnproven()
  }

  /**
   * If a kill cuts a new file's download short of the ledger, the file's inode is the only proof that it arrived. If the
   * user then replaces or deletes it before sync is back, sync fetches it again, which is the safe guess.
   */
  #excuseUnproven() {
    for (const { path, content, inode, isCutShort } of this.#downloads) {
      if (!isCutShort || this.view.get(path)?.inode === inode) continue
      content.isForgotten = true
      this.contents.uncertain.add(path)
    }
  }

  afterSync() {
    if (this.#revision === this.user.volume.revision) return
    for (const { path, old, content, inode } of this.#look()) {
      this.journal.note(content ? 'folder has' : 'folder loses', this.name, `${content ?? old}`, path)
      const [before, after] = [old, content].map((each) => (each === FOLDER ? undefined : each))
      const isDownload = after !== undefined && !this.#inodes.has(inode)
      if (isDownload && !before)
        this.#downloads.push({ path, content, inode, ms: this.view.get(path).sinceMs })
      if (this.plan.sharing !== 'free') this.#checkOrder(path, before, after, isDownload)
      else if (isDownload) this.#checkReturn(path, after)
      this.#noteArrival(after, inode)
    }
    this.#checkNothingIsExposed()
  }

  /** Where no changes cross, each path goes through them in their order, and may only skip some. */
  #checkOrder(path, old, content, isDownload) {
    const { name, contents, plan, user } = this
    if (content && isConflictCopy(path) && !contents.isUncertain(path))
      this.fail(`a conflict copy where no edits crossed: ${path} on ${name}`)
    if (plan.sharing === 'lone' && path.startsWith(user.top) && (old || content))
      this.fail(`sync changed a lone writer's file: ${path} on ${name}`)
    if (contents.uncertain.has(path)) return
    const [changes, reached] = [contents.changesAt(path), this.#reached.get(path) ?? -1]
    if (old && reached === changes.length - 1 && changes[reached]?.content === old)
      this.fail(`sync removed what nobody had removed: ${old} at ${path} on ${name}`)
    if (!isDownload || !changes.some((change) => change.content === content)) return
    const next = changes.findIndex((change, at) => at > reached && change.content === content)
    if (next === -1) this.fail(`old content came back: ${content} at ${path} on ${name}`)
    this.#reached.set(path, next)
  }

  #checkReturn(path, content) {
    const removers = content.removals.filter((each) => each.path === path).map(({ actor }) => actor)
    if (content.mayReturn || removers.length === 0 || !content.holders.has(this.name)) return
    // A laptop that only followed may see the winner of a conflict change, before it hears of the removal.
    if (removers.includes(this.name) || !this.contents.isContested(path))
      this.fail(`removed content came back: ${content} at ${path} on ${this.name}`)
  }

  #checkNothingIsExposed() {
    const { volume } = this.user
    for (const [path, { inode, content }] of volume.keepsModes ? this.view : []) {
      const isSecret = (this.plan.keepsSecrets && content.isSecret) || this.privateTops.includes(`${path}/`)
      if (isSecret && !volume.isPrivate(inode)) this.fail(`a private path is open: ${path} on ${this.name}`)
    }
  }

  #noteArrival(content, inode) {
    content?.holders.add(this.name)
    this.#inodes.add(inode)
  }

  /** Brings the view up to date, and gives the differences. */
  #look() {
    const { user, contents, view } = this
    const nowMs = user.laptop.world.scheduler.now
    const differences = []
    const unseen = new Set(view.keys())
    this.#revision = user.volume.revision
    for (const [path, inode] of user.entries()) {
      const [content, known] = [inode.entries ? FOLDER : contents.of(inode.bytes), view.get(path)]
      if (!content) {
        this.fail(`a file holds what no user wrote: ${path} on ${this.name}`)
        continue
      }
      unseen.delete(path)
      if (known?.inode === inode && known.content === content) continue
      view.set(path, { inode, content, sinceMs: nowMs })
      if (!known || known.content === FOLDER) this.#freeMs.set(path, nowMs)
      if (!this.#past.has(path)) this.#firstMs.set(path, nowMs)
      this.#past.set(path, this.pastOf(path).add(content))
      if (known?.content !== content) differences.push({ path, old: known?.content, content, inode })
      else this.#inodes.add(inode)
    }
    for (const path of unseen) {
      // Files on a disk that is away are not deleted.
      if (user.away && path.startsWith(`${user.away}/`)) continue
      differences.push({ path, old: view.get(path).content })
      view.delete(path)
    }
    return differences
  }
}
