import { FOLDER } from '../../node/sync/plan/entries.ts'
import { ancestorsOf, foldCase } from '../../node/sync/plan/names.ts'
import { nextStep } from '../../node/sync/plan/planner.ts'
import { Trees } from '../../node/sync/plan/trees.ts'
import { conflictPath } from '../../protocol/conflict-names.ts'
import { isWithin, parentOf } from '../../protocol/names.ts'

/** Members, disks and a store in memory, around the real planner. A file's content stands for its hash. */

export class ModelStore {
  records = new Map()
  log = []
  bodies = 0

  versionOf(path) {
    const { version, object } = this.records.get(path) ?? {}
    return object ? version : 0
  }

  write(path, object) {
    const record = { path, version: (this.records.get(path)?.version ?? 0) + 1, object }
    this.records.set(path, record)
    this.log.push(record)
    return record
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
  versions = new Map()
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

  learn({ path, version, object }) {
    if (version <= (this.versions.get(path) ?? 0)) return
    this.versions.set(path, version)
    const { content, ...metadata } = object ?? {}
    this.trees.setRemote(path, object && { ...metadata, version, size: content?.length ?? 0 })
  }

  plans() {
    return [...new Set(this.trees.paths())].flatMap((path) => {
      const step = nextStep(this.trees, path)
      return step ? [{ path, ...step }] : []
    })
  }

  work() {
    return this.plans().filter((step) => step.do !== 'wait' && step.do !== 'skip')
  }

  /** With `losesReply`, a write takes effect and this member does not hear so. */
  take(step, losesReply = false) {
    const { trees, store } = this
    const { path, remote, local, from, synced } = step
    if (['setRemoteAside', 'setLocalAside', 'removeFolderObject'].includes(step.do)) {
      this.poll()
      if (nextStep(trees, path)?.do !== step.do) return
    }
    const source = from ?? path
    const needsVersion = step.do === 'upload' ? step.ifVersion : remote?.version
    if (needsVersion !== undefined && store.versionOf(source) !== needsVersion) return
    this.steps.push(step.do)
    const stored = store.records.get(source)?.object
    const aside = (author) =>
      conflictPath(path, { author, version: remote?.version ?? 0, prefix: '' }, (each) => trees.isTaken(each))
    const moveInStore = (to) => {
      if (store.versionOf(to) !== 0) return undefined
      trees.beforeRemoteRemoval(source)
      const record = store.write(to, stored)
      this.learn(record)
      this.learn(store.write(source, undefined))
      return record
    }
    const place = (entry) => {
      if (!this.canCreate(path)) throw new Error(`${step.do} leads through a file or a twin: ${path}`)
      this.write(path, entry)
      this.scan()
      trees.setLocal(path, { ...trees.local.get(path), hash: entry.content })
      return trees.local.get(path)
    }

    switch (step.do) {
      case 'record':
        return trees.record(path, synced)
      case 'hashLocal':
        return trees.setLocal(path, { ...local, hash: this.disk.get(path).content })
      case 'hashRemote':
        return trees.setRemote(path, { ...remote, hash: stored.content })
      case 'trace': {
        const found = store.log.find((record) => record === step.sent.origin)
        this.learn(store.records.get(path))
        if (step.sent.isRename)
          return trees.agree(path, step.sent.local, { version: 0, bodyId: found.object.bodyId })
        return trees.uploaded(path, step.sent.local, { ...found, ...found.object })
      }
      case 'upload': {
        const { kind, content, mtimeMs } = this.disk.get(path)

        const bodyId = stored?.bodyId ?? `body${store.bodies++}`
        const { executable } = step
        const record = store.write(path, {
          kind,
          content,
          mtimeMs,
          executable,
          bodyId,
          author: this.name,
        })
        if (losesReply) return trees.setSent(path, { local: { ...local, hash: content }, origin: record })
        this.learn(record)
        return trees.uploaded(path, { ...local, hash: content }, trees.remote.get(path))
      }
      case 'removeRemote':
      case 'removeFolderObject':
        trees.beforeRemoteRemoval(path)
        store.write(path, undefined)
        if (losesReply) return
        this.learn(store.records.get(path))
        return trees.setSynced(path, undefined)
      case 'moveRemote': {
        const record = moveInStore(path)
        if (record && losesReply)
          return trees.setSent(path, { local: synced, origin: record, isRename: true })
        if (record) trees.setSynced(from, undefined)
        return record && trees.agree(path, synced, record)
      }
      case 'setRemoteAside':
        return moveInStore(aside(step.author))
      case 'setLocalAside':
        this.rename(path, aside(this.name))
        trees.setSynced(path, undefined)
        return this.scan()
      case 'download':
      case 'adopt':
      case 'makeFolder': {
        if (step.isConflict) this.rename(path, aside(this.name))
        const { kind, content, mtimeMs } = stored
        const { executable = false } = step
        return trees.downloaded(path, place({ kind, content, mtimeMs, executable }), remote, executable)
      }
      case 'removeLocal':
        if (this.under(path).length > 1) return trees.setLocal(path, { ...local, occupied: true })
        trees.beforeLocalRemoval(path)
        this.remove(path)
        trees.setSynced(path, undefined)
        return this.scan()
      case 'moveLocal': {
        const entry = this.disk.get(from)
        trees.beforeLocalRemoval(from)
        this.remove(from)
        trees.setSynced(from, undefined)
        return trees.agree(path, place(entry), { version: 0, bodyId: synced.bodyId })
      }
      default:
        throw new Error(`the model has no ${step.do}`)
    }
  }

  /** Whether there was anything to do. */
  syncFully() {
    this.scan()
    for (let count = 0; count < 2000; count++) {
      this.poll()
      const [step] = this.work()
      if (!step) return count > 0
      this.take(step)
    }
    throw new Error(`${this.name} loops: ${this.steps.slice(-8)}`)
  }

  /** What a user would compare between members. */
  view() {
    const describe = ({ kind, content = '', executable, mtimeMs }) =>
      kind === 'folder' ? kind : `${kind} ${content} ${executable} ${mtimeMs}`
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
