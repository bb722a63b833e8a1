import { hash } from 'node:crypto'
import { Hasher } from '../../../dist/node/sync/state/blocks.js'
import { originalOf } from '../../../dist/protocol/conflict-names.js'

export const LABEL_BYTES = 8

const keys = new WeakMap()

function keyOf(bytes) {
  if (bytes.length < 100) return bytes.toString('latin1')
  if (!keys.has(bytes)) keys.set(bytes, hash('sha1', bytes))
  return keys.get(bytes)
}

/** One content that somebody wrote. No two are alike, so the bytes of a file tell its whole past. */
class Content {
  /** The content that its author overwrote with it. */
  parent
  /** Where, and by whom, it was deleted, overwritten or renamed away: `{ actor, path }`. */
  removals = []
  /** Somebody deleted or overwrote it, so it may be gone at the end. */
  isDestroyed = false
  /** It was written into a private file. */
  isSecret = false
  /** Those who renamed, touched or restored it. Each time is a new change with old content, which may cross another. */
  repeatedBy = []
  /** Sync was made to forget or to undo what happened to it: by a lost state, or by `resume --restore`. */
  isForgotten = false
  /** The laptops that have had it in their folders. */
  holders = new Set()

  constructor(label, author, bytes) {
    Object.assign(this, { label, author, bytes })
  }

  get mayReturn() {
    return this.isForgotten || this.repeatedBy.length > 0
  }

  /** Oldest first, and ending with itself. */
  get lineage() {
    return [...(this.parent?.lineage ?? []), this]
  }

  toString() {
    return this.label
  }
}

/** Every content of a run, and what people have done at each path. */
export class Contents {
  #byKey = new Map()
  /** By path, oldest first: `{ actor, content }`. A removal has no content. */
  #changes = new Map()
  /** By path: who has put a file or a folder there. */
  writers = new Map()
  /** The paths whose state nobody can foretell, as after a plain write that may or may not have happened. */
  uncertain = new Set()
  #names = 0

  get all() {
    return [...this.#byKey.values()]
  }

  /** `base`, with a new label written into it. */
  make(author, base, offset) {
    const bytes = Buffer.from(base)
    const content = new Content(`#${this.#byKey.size}`, author, bytes)
    bytes.write(content.label.padEnd(LABEL_BYTES), offset)
    this.#byKey.set(keyOf(bytes), content)
    return bytes
  }

  of(bytes) {
    return this.#byKey.get(keyOf(bytes))
  }

  /** By sync's own hash. It is slow, and serves replays. */
  withHash(wanted) {
    return this.all.find(({ bytes }) => new Hasher().update(bytes).digest().hash === wanted)
  }

  unusedName() {
    return `n${++this.#names}`
  }

  changesAt(path) {
    return this.#changes.get(path) ?? []
  }

  /** The files as the last change of each path left them. */
  get latest() {
    return new Map([...this.#changes].map(([path, changes]) => [path, changes.at(-1).content]))
  }

  /** Notes that `actor` has put `content`, or nothing, in the place of `old`, or of nothing. */
  noteChange(actor, path, old, content, { isRename } = {}) {
    old?.removals.push({ actor, path })
    if (content) this.noteWriter(actor, path)
    if (content && !isRename) content.parent ??= old
    // Sync may send the rename before an edit that came first, so each earlier content may show under the new name.
    const placed = isRename ? content.lineage : [content]
    if (isRename) for (const each of placed) each.repeatedBy.push(actor)
    this.#changes.set(path, [...this.changesAt(path), ...placed.map((each) => ({ actor, content: each }))])
  }

  noteWriter(actor, path) {
    this.writers.set(path, (this.writers.get(path) ?? new Set()).add(actor))
  }

  isUncertain(path) {
    return this.uncertain.has(originalOf(path) ?? path)
  }

  noteForgetting() {
    for (const content of this.#byKey.values()) content.isForgotten = true
  }

  /** Whether two people wrote at this path, at its conflict copies, or above or below it. */
  isContested(path) {
    const plain = (each) => `${each.replaceAll(/\.conflict-[^/.]*/g, '')}/`
    const isRelated = ([other]) =>
      plain(other).startsWith(plain(path)) || plain(path).startsWith(plain(other))
    return new Set([...this.writers].filter(isRelated).flatMap(([, actors]) => [...actors])).size > 1
  }
}
