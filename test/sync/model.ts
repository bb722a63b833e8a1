import { hash } from 'node:crypto'
import { offerOf, readOffer } from '../../node/sync/direct/offers.ts'
import { attributesOf, storedEditOf } from '../../node/sync/plan/attributes.ts'
import { arrivalOf, mergedEntry } from '../../node/sync/plan/edits.ts'
import { FOLDER } from '../../node/sync/plan/entries.ts'
import { ancestorsOf, foldCase } from '../../node/sync/plan/names.ts'
import { nextStep } from '../../node/sync/plan/planner.ts'
import { Trees } from '../../node/sync/plan/trees.ts'
import { noteDeletion, noteEdit, noteRename } from '../../node/sync/plan/user-changes.ts'
import { conflictPath } from '../../protocol/conflict-names.ts'
import { isWithin, parentOf } from '../../protocol/names.ts'

/** Members, disks and a store in memory, around the real planners and replica. */

const contents = new Map()
function hashOf(content = '') {
  const digest = hash('sha256', content, 'base64')
  contents.set(digest, content)
  return digest
}

export class ModelStore {
  records = new Map()
  log = []
  bodies = 0

  latest(path) {
    return this.records.get(path)?.version ?? 0
  }

  /** Without an object, it is a deletion. */
  write(path, object, attributes) {
    const record = { path, version: this.latest(path) + 1, object, attributes }
    this.records.set(path, record)
    this.log.push(record)
    return record
  }

  touchAsEarlierRelease(path) {
    const { object, attributes: { edit: _, ...attributes } = {} } = this.records.get(path) ?? {}
    if (object) this.write(path, object, attributes)
  }

  contents() {
    return [...this.records.values()].flatMap(({ object }) => object?.content ?? [])
  }
}

let identities = 0

export class ModelMember {
  /** Path to { kind, content, identity, mtimeMs, ctimeMs, executable }. */
  disk = new Map()
  cursor = 0
  /** The paths that each neighbour has offered. */
  heard = new Map()
  steps = []
  leftOut
  trees

  constructor(
    readonly name,
    readonly store,
    readonly ignoresCase = false,
  ) {
    const fold = ignoresCase ? foldCase : String
    const leavesOut = (path) => this.leftOut !== undefined && isWithin(fold(this.leftOut), fold(path))
    this.trees = new Trees({ windows: false, ignoresCase, leavesOut, modes: { defaultMode: 0o755 } })
    this.trees.author = name
    this.member = { name }
    this.#renewWriter()
  }

  #renewWriter() {
    this.trees.replica.writer = hash('sha256', `${this.name} ${this.store.bodies++}`, 'hex').slice(0, 12)
  }

  // What a user does

  under(path) {
    return [...this.disk.keys()].filter((each) => each === path || each.startsWith(`${path}/`))
  }

  canCreate(path) {
    const places = [...ancestorsOf(path), path]
    const isTwin = (each) => places.some((place) => place !== each && foldCase(place) === foldCase(each))
    if (this.ignoresCase && [...this.disk.keys()].some(isTwin)) return false
    return ancestorsOf(path).every((folder) => (this.disk.get(folder)?.kind ?? 'folder') === 'folder')
  }

  /** Gives the contents that it destroyed, as `remove` and `rename` do. */
  write(path, entry) {
    const old = this.disk.get(path)
    const destroyed = this.remove(path)
    for (const folder of ancestorsOf(path)) this.disk.set(folder, FOLDER)
    const identity = old?.kind === entry.kind ? old.identity : String(identities++)
    const file = { executable: false, identity, mtimeMs: 1, ...entry, ctimeMs: identities++ }
    this.disk.set(path, entry.kind === 'folder' ? FOLDER : { ...file, size: entry.content.length })
    return destroyed
  }

  remove(path) {
    return this.under(path).flatMap((each) => {
      const { content } = this.disk.get(each)
      this.disk.delete(each)
      return content ?? []
    })
  }

  rename(from, to) {
    const moved = this.under(from).map((each) => [to + each.slice(from.length), this.disk.get(each)])
    this.remove(from)
    const destroyed = this.remove(to)
    for (const [path, entry] of moved) this.write(path, entry)
    return destroyed
  }

  // What sync does

  scan() {
    const { trees } = this
    const isSeen = (path) => this.disk.has(path) && !trees.rules.leavesOut(path)
    for (const [path] of [...trees.local]) if (!isSeen(path)) trees.setLocal(path, undefined)
    for (const [path, { content, ...entry }] of this.disk) {
      const known = trees.local.get(path)
      if (isSeen(path) && (known?.ctimeMs !== entry.ctimeMs || known.occupied)) trees.setLocal(path, entry)
    }
    for (const path of [...trees.paths()]) trees.reindex(path)
  }

  /** Takes in the next records, last first, as the real feed may. */
  poll(count = Infinity) {
    const news = this.store.log.slice(this.cursor, this.cursor + count)
    this.cursor += news.length
    for (const record of news.reverse()) this.learn(record)
  }

  learn({ path, version, object, attributes }) {
    const { replica } = this.trees
    if (version <= (replica.stored.get(path)?.version ?? 0)) return
    const told = object && {
      size: object.content?.length ?? 0,
      modified: '2030-01-01',
      bodyId: object.bodyId,
    }
    const earlier = this.store.log.filter((each) => each.path === path && each.version < version)
    const past = earlier.reduce(
      (seen, each) => storedEditOf(path, { ...each, object: undefined }, seen).seen,
      {},
    )
    replica.setStored(path, storedEditOf(path, { version, attributes, object: told }, past))
  }

  /** Takes in all that the other holds now, as it would come over the network. */
  meet(other) {
    this.part(other)
    const { trees } = other
    const offers = [...trees.replica.held].flatMap(
      ([path, edit]) => (trees.offerAt(path) && offerOf('', path, edit)) || [],
    )
    const read = offers
      .map((offer) => readOffer(offer, String))
      .filter(({ path }) => !this.trees.leavesAlone(path))
    this.heard.set(
      other,
      read.map(({ path }) => path),
    )
    for (const { path, edit } of read) this.trees.replica.setOffer(other, path, edit)
  }

  part(other) {
    for (const path of this.heard.get(other) ?? []) this.trees.replica.setOffer(other, path, undefined)
    this.heard.delete(other)
  }

  plans() {
    const { trees } = this
    const paths = [...new Set([...trees.paths(), ...trees.replica.stored.keys()])]
    return paths.flatMap((path) => {
      const commit = trees.replica.isStoreReadable && trees.commits.next(path, () => false)
      return [nextStep(trees, path), commit].flatMap((step) => (step ? { path, ...step } : []))
    })
  }

  work() {
    const { replica } = this.trees
    const canTake = ({ path, do: name, remote }) => {
      const needsStore = name === 'download' ? !this.#canFetch(path, remote) : /Remote/.test(name)
      if (!needsStore || (replica.isStoreReadable && remote.edit.version))
        return name !== 'wait' && name !== 'skip'
      return replica.passOverStore(path) && undefined
    }
    const plans = this.plans()
    const verdicts = plans.map(canTake)
    return verdicts.includes(undefined) ? this.work() : plans.filter((_, index) => verdicts[index])
  }

  #canFetch(path, { edit, hash }) {
    const has = ([other]) => [...other.disk.values()].some(({ content }) => content === contents.get(hash))
    return hash !== undefined && this.trees.replica.offers.sourcesOf(path, edit).some(has)
  }

  /** With `losesReply`, a write takes effect and this member does not hear so. */
  take(step, losesReply = false) {
    const { trees, store } = this
    const { replica } = trees
    const { path, remote, local, from, synced } = step
    if (['setRemoteAside', 'setLocalAside', 'dropFolderEntry'].includes(step.do) && replica.isStoreReadable) {
      const planned = trees.remote.get(path)?.version
      this.poll()
      if (nextStep(trees, path)?.do !== step.do || trees.remote.get(path)?.version !== planned) return
    }
    this.steps.push(step.do)
    const stored = (version) =>
      store.log.find((each) => each.path === path && each.version === version).object
    const contentOf = () => (remote.hash ? contents.get(remote.hash) : stored(remote.version).content)
    const noteHash = () => {
      const known = replica.stored.get(path)
      if (known?.version === remote.version && !known.entry.hash)
        replica.setStored(path, { ...known, entry: { ...known.entry, hash: hashOf(contentOf()) } })
    }
    const accept = (where) => {
      this.scan()
      trees.setLocal(where, { ...trees.local.get(where), hash: hashOf(this.disk.get(where).content) })
      return trees.local.get(where)
    }
    const place = (entry) => {
      if (!this.canCreate(path)) throw new Error(`${step.do} leads through a file or a twin: ${path}`)
      this.write(path, entry)
      return accept(path)
    }
    const setAside = () => {
      const loser = trees.copies.loserAt(path)
      if (loser && trees.copies.isMade(path)) return this.remove(path)
      const naming = { author: this.name, version: trees.remote.get(path)?.edit.count ?? 0, prefix: '' }
      const copy = loser
        ? trees.copies.pathOf(path, loser)
        : conflictPath(path, naming, (each) => trees.isTaken(each))
      this.rename(path, copy)
      if (loser) trees.copies.noteMade(path, copy, accept(copy), loser)
      return copy
    }

    switch (step.do) {
      case 'record':
        return trees.record(path, synced)
      case 'hashLocal':
        return accept(path)
      case 'hashRemote':
        return noteHash()
      case 'noteEdit':
        return noteEdit(trees, path, accept(path), step.executable, undefined)
      case 'noteDeletion':
      case 'dropFolderEntry':
        return noteDeletion(trees, path)
      case 'noteRename':
        return noteRename(trees, from, path, synced, remote)
      case 'abandonEdit':
        this.#renewWriter()
        return replica.forget(path)
      case 'setRemoteAside': {
        const copy = trees.copies.pathOf(path, remote.edit)
        const [{ object, version }, target] = [store.records.get(path), replica.stored.get(copy)]
        const attributes = attributesOf(copy, trees.copies.editOf(path, remote.edit, target), target)
        if (version !== remote.version) return
        if (!trees.copies.isKnown(path, remote.edit)) this.learn(store.write(copy, object, attributes))
        return this.learn(store.write(path, undefined))
      }
      case 'setLocalAside': {
        trees.copies.noteMadeWay(path, setAside())
        trees.setSynced(path, undefined)
        return this.scan()
      }
      case 'download':
      case 'adopt':
      case 'makeFolder': {
        if (step.isConflict) setAside()
        const { kind, mtimeMs } = remote
        const { executable = false } = step
        if (kind !== 'folder') noteHash()
        const content = kind === 'folder' ? undefined : contentOf()
        return trees.downloaded(path, place({ kind, content, mtimeMs, executable }), remote, executable)
      }
      case 'removeLocal':
        if (this.under(path).length > 1) return trees.setLocal(path, { ...local, occupied: true })
        if (replica.deletionAt(path)) replica.take(path, replica.deletionAt(path))
        trees.beforeLocalRemoval(path)
        this.remove(path)
        trees.setSynced(path, undefined)
        return this.scan()
      case 'moveLocal': {
        const entry = this.disk.get(from)
        if (replica.deletionAt(from)) replica.take(from, replica.deletionAt(from))
        trees.beforeLocalRemoval(from)
        this.remove(from)
        trees.setSynced(from, undefined)
        return trees.agree(path, place(entry), { ...remote, isBehind: true })
      }
      default:
        return this.#commit(step, losesReply)
    }
  }

  #commit({ do: name, path, edit, entry, stored, from, source, claimed }, losesReply) {
    const { store, trees } = this
    const isLatest = (each, known) => store.latest(each) === (known?.version ?? 0)
    if (name === 'lookUp' || !isLatest(path, stored) || (source && !isLatest(from, source.stored))) {
      for (const each of [path, from]) if (store.records.has(each)) this.learn(store.records.get(each))
      return name === 'lookUp' && trees.commits.checked.set(path, claimed)
    }
    const write = (where, object, written, before) => {
      const record = store.write(where, object, attributesOf(where, written, before))
      if (!losesReply) this.learn(record)
    }
    if (name === 'remove') return write(path, undefined, edit, stored)
    if (name === 'move') {
      write(path, store.records.get(from).object, arrivalOf(edit, source.stored), stored)
      return write(from, undefined, source.deletion, source.stored)
    }
    if (name !== 'write') throw new Error(`the model has no ${name}`)
    if (entry.kind !== 'folder' && hashOf(this.disk.get(path).content) !== entry.hash)
      return trees.setLocal(path, { ...trees.local.get(path), hash: hashOf(this.disk.get(path).content) })
    const bodyId = store.records.get(path)?.object?.bodyId ?? `body${store.bodies++}`
    write(
      path,
      { content: this.disk.get(path).content, bodyId },
      { ...edit, entry: mergedEntry(edit, entry, stored) },
      stored,
    )
  }

  /** Whether there was anything to do. */
  syncFully() {
    this.scan()
    for (let count = 0; count < 2000; count++) {
      if (this.trees.replica.isStoreReadable) this.poll()
      const [step] = this.work()
      if (!step) return count > 0
      this.take(step)
    }
    throw new Error(`${this.name} loops: ${this.steps.slice(-8)}`)
  }

  /** What a user would compare between members. */
  view() {
    const describe = ({ kind, content = '', executable, mtimeMs }) =>
      kind === 'folder'
        ? kind
        : `${kind} ${content} ${executable} ${kind === 'file' ? mtimeMs : 'at any time'}`
    return Object.fromEntries([...this.disk].map(([path, entry]) => [path, describe(entry)]))
  }

  /** The objects that the store should have for this disk. */
  objectNames() {
    const parents = new Set([...this.disk.keys()].map(parentOf))
    return [...this.disk.keys()].filter((path) => !parents.has(path)).sort()
  }
}

export function settle(members) {
  for (let round = 0; members.map((member) => member.syncFully()).includes(true); round++) {
    if (round === 20) throw new Error('the members keep undoing each other')
  }
}

/** Without the store: each meets every other in turn, until none has anything left to do. */
export function settleDirectly(members) {
  const meetAll = (member) => {
    for (const other of members) if (other !== member) member.meet(other)
    return member.syncFully()
  }
  for (const member of members) member.trees.replica.isStoreReadable = false
  for (let round = 0; members.map(meetAll).includes(true); round++) {
    if (round === 20) throw new Error('the members keep undoing each other')
  }
  for (const member of members) {
    for (const other of members) member.part(other)
    member.trees.replica.isStoreReadable = true
  }
}
