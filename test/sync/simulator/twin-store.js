import { packAttributes } from '../../../dist/protocol/attributes.js'
import {
  InvalidInputError,
  NotFoundError,
  OutcomeUnknownError,
  TooFewPeersError,
  VersionConflictError,
} from '../../../dist/protocol/errors.js'
import { MAX_FEED_WAIT_MS } from '../../../dist/protocol/limits.js'
import { isWithin, normalizeName } from '../../../dist/protocol/names.js'
import { orAborted } from '../../../dist/protocol/support/waiting.js'
import { exists, infoOf } from './twin-objects.js'

const CHUNK_BYTES = 200_000

/** The twin of `Store`, for one run of one member. twins.test.ts compares it with the real one. */
export class TwinStore {
  constructor(world, run) {
    Object.assign(this, { world, run, objects: world.objects, chance: world.chance })
  }

  put(name, content, options = {}) {
    return this.#write(name, content, { ...options, offset: undefined })
  }

  patch(name, content, options) {
    return this.#write(name, content, options)
  }

  async remove(name, options = {}) {
    const attributes = copyOf(options.attributes)
    const check = () => {
      const latest = this.objects.settled(name)
      checkLatest(name, latest, options.ifLatest)
      if (!options.attributes || options.ifLatest === undefined) checkExists(name, latest)
      checkVersion(name, latest, options.ifVersion)
    }
    await this.#reach('write', options.signal)
    check()
    const commit = () => this.objects.append(name, { kind: 'deleted', attributes, modified: this.#now })
    const { version } = await this.#decide(name, check, commit, options.signal)
    return { name, version }
  }

  async move(from, to, options = {}) {
    const { objects } = this
    if (from === normalizeName(to)) throw new InvalidInputError(`${from} is both the old name and the new`)
    const [attributes, leaving] = [copyOf(options.attributes), copyOf(options.leavingAttributes)]
    let target
    const check = () => {
      const source = objects.settled(from)
      target = objects.settled(to)
      checkLatest(from, source, options.ifLatest)
      checkLatest(to, target, options.ifTargetLatest)
      checkExists(from, source)
      checkVersion(from, source, options.ifVersion)
      checkVersion(to, target, 0)
    }
    const commit = () => {
      if (objects.settled(to) !== target) return undefined
      const old = objects.latest(from)
      const arrived = objects.append(to, { ...old, ...(options.attributes && { attributes }) })
      const leave = () => objects.append(from, { kind: 'moved', attributes: leaving, modified: this.#now })
      objects.leaveOpen([from, to], leave, { isDecided: true })
      return arrived
    }
    await this.#reach('write', options.signal)
    check()
    const { version, bytes } = await this.#decide(from, check, commit, options.signal)
    objects.finish(from)
    return { from, name: to, version, size: bytes.length }
  }

  async restore(name, options = {}) {
    const isContent = ({ kind }) => kind === 'content'
    const version =
      options.version ?? (await this.history(name, { strict: true })).slice(1).find(isContent)?.version
    if (version === undefined) throw new NotFoundError(`no earlier version of ${name} is kept`)
    const old = await this.get(name, { version })
    const written = await this.put(name, await old.bytes(), { ...options, attributes: old.attributes })
    return { ...written, restoredVersion: version }
  }

  async stat(name, options = {}) {
    const { versions, unsettled } = await this.#read(name, options)
    checkExists(name, versions.at(-1))
    return infoOf(versions.at(-1), unsettled)
  }

  async get(name, options = {}) {
    const { offset = 0, length = Infinity, signal, onProgress } = options
    const { versions, unsettled } = await this.#read(name, options)
    const found = versions[(options.version ?? versions.length) - 1]
    checkExists(name, found)
    const range = found.bytes.subarray(offset, offset + length)
    const reach = () => this.#reach('read', signal)
    return {
      ...infoOf(found, unsettled && options.version === undefined),
      damagedPeers: [],
      bytes: () => reach().then(() => Buffer.from(range)),
      async *[Symbol.asyncIterator]() {
        for (let at = 0; at < range.length; at += CHUNK_BYTES) {
          await reach()
          yield Buffer.from(range.subarray(at, at + CHUNK_BYTES))
          onProgress?.({ doneBytes: Math.min(at + CHUNK_BYTES, range.length), totalBytes: range.length })
        }
      },
    }
  }

  async history(name, options = {}) {
    const { versions } = await this.#read(name, options)
    if (versions.length === 0) throw new NotFoundError(`no object has ever been called ${name}`)
    return versions.toReversed().map(({ version, kind, bytes, modified, attributes }) => ({
      version,
      kind,
      size: bytes?.length ?? 0,
      modified,
      ...(options.withAttributes && attributes && { attributes }),
    }))
  }

  async *list(folder = '', options = {}) {
    await this.#reach('read', options.signal)
    const found = this.objects.names.filter((name) => isWithin(folder, name)).sort()
    const views = found.map((name) => this.#view(name, options))
    for (const { versions, unsettled } of views)
      if (exists(versions.at(-1))) yield infoOf(versions.at(-1), unsettled)
  }

  async changes({ cursor = '0', waitMs = 0, signal } = {}) {
    const { objects, world } = this
    await this.#reach('read', signal)
    if (waitMs > 0 && !objects.hasNews(cursor)) {
      const news = world.untilNews(this.run, cursor, Math.min(waitMs, MAX_FEED_WAIT_MS))
      await orAborted(news, signal)
      await this.#reach('read', signal)
    }
    const page = objects.pageAfter(cursor)
    // The page is late: what is committed meanwhile may reach this member first, by another way.
    await orAborted(world.hop(this.run), signal)
    return page
  }

  async status({ signal } = {}) {
    const { world, run } = this
    await orAborted(world.hop(run), signal)
    const [canRead, canWrite] = ['read', 'write'].map((purpose) => world.hasQuorum(run.machine, purpose))
    return { self: run.machine.name, code: world.configuration.code, canRead, canWrite }
  }

  async #write(name, content, options) {
    const { objects } = this
    const { offset, signal, onProgress } = options
    normalizeName(name)
    const given = copyOf(options.attributes)
    const check = () => {
      const latest = objects.settled(name)
      checkLatest(name, latest, options.ifLatest)
      if (offset !== undefined) checkExists(name, latest)
      checkVersion(name, latest, options.ifVersion)
    }
    let part
    // A write that loses a peer starts again on others, and reads its content once more.
    do {
      await this.#reach('write', signal)
      check()
      part = await orAborted(bytesOf(content), signal)
    } while (this.chance.oneIn(this.world.weather.doubt))
    onProgress?.({ doneBytes: part.length, totalBytes: part.length })
    const commit = () => {
      const old = exists(objects.latest(name)) ? objects.latest(name) : undefined
      const isPatch = offset !== undefined
      return objects.append(name, {
        kind: 'content',
        bytes: isPatch ? patched(old.bytes, part, offset) : part,
        attributes: isPatch && !options.attributes ? old.attributes : given,
        bodyId: old?.bodyId ?? objects.newBodyId(),
        modified: this.#now,
      })
    }
    const { version, bytes } = await this.#decide(name, check, commit, signal)
    return { name, version, size: bytes.length, peersWritten: [], bytesSent: part.length, bytesSentTo: {} }
  }

  /** The last round of a change. If the quorum goes meanwhile, the change may take effect now, later or never. */
  async #decide(name, check, commit, signal) {
    const { world, run, chance } = this
    const isInDoubt = () => !world.hasQuorum(run.machine, 'write') || chance.oneIn(world.weather.doubt)
    await world.hop(run)
    signal?.throwIfAborted()
    const staysOpen = isInDoubt()
    if (staysOpen && chance.oneIn(2)) throw this.#shortage('write')
    check()
    if (staysOpen) this.objects.leaveOpen([name], commit, { isDecided: false })
    const committed = staysOpen ? undefined : commit()
    await world.hop(run)
    if (committed && !isInDoubt()) return committed
    world.onNote('unknown outcome', run.machine.name, name)
    throw new OutcomeUnknownError('too few peers answered to tell whether the write took effect')
  }

  async #read(name, options) {
    await this.#reach('read', options.signal)
    return this.#view(name, options)
  }

  /** It takes a write quorum to settle an open write. */
  #view(name, { strict }) {
    const { objects, world, run } = this
    objects.finish(name)
    if (objects.isOpen(name) && world.hasQuorum(run.machine, 'write')) objects.settled(name)
    if (strict && objects.isOpen(name)) throw this.#shortage('write')
    return { versions: objects.versionsOf(name), unsettled: objects.isOpen(name) }
  }

  async #reach(purpose, signal) {
    const { world, run, chance } = this
    await world.hop(run)
    signal?.throwIfAborted()
    if (world.hasQuorum(run.machine, purpose) && !chance.oneIn(world.weather.loss)) return
    // Peers that went without a word take some seconds to be missed.
    if (chance.oneIn(8)) await orAborted(world.hop(run, chance.below(5000)), signal)
    throw this.#shortage(purpose)
  }

  #shortage(purpose) {
    const { world, run } = this
    const away = world.peers.filter((peer) => !world.connects(run.machine, peer)).map(({ name }) => name)
    return new TooFewPeersError(`too few peers answered for a ${purpose}`, away)
  }

  get #now() {
    return new Date(this.world.scheduler.now + this.run.machine.wallOffsetMs).toISOString()
  }
}

function checkExists(name, latest) {
  if (!exists(latest)) throw new NotFoundError(`no object is called ${name}`)
}

const currentOf = (latest) => (exists(latest) ? latest.version : 0)

function checkVersion(name, latest, ifVersion) {
  if (ifVersion !== undefined && ifVersion !== currentOf(latest))
    throw new VersionConflictError(`${name} is not at version ${ifVersion}`, currentOf(latest))
}

function checkLatest(name, latest, ifLatest) {
  if (ifLatest !== undefined && ifLatest !== (latest?.version ?? 0))
    throw new VersionConflictError(`the latest version of ${name} is not ${ifLatest}`, currentOf(latest))
}

function copyOf(attributes) {
  const packed = attributes && packAttributes(attributes)
  return packed ? JSON.parse(packed) : undefined
}

async function bytesOf(content) {
  if (typeof content === 'string' || content instanceof Uint8Array) return Buffer.from(content)
  const chunks = []
  for await (const chunk of typeof content === 'function' ? content() : content)
    chunks.push(Buffer.from(chunk))
  return chunks.length === 1 ? chunks[0] : Buffer.concat(chunks)
}

function patched(old, part, offset) {
  if (part.length === 0) return old
  const bytes = Buffer.concat([old], Math.max(old.length, offset + part.length))
  bytes.set(part, offset)
  return bytes
}
