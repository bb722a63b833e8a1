import { createCipheriv, createHash } from 'node:crypto'
import * as fs from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { afterAll, afterEach, beforeAll, expect, vi } from 'vitest'
import { PartialFile } from '../../node/os/partial-file.ts'
import { ContentExchange } from '../../node/sync/direct/content-exchange.ts'
import { LARGE_FILE_BYTES } from '../../node/sync/limits.ts'
import { writerOf } from '../../node/sync/local/drafts.ts'
import { localOf } from '../../node/sync/local/local-entries.ts'
import { LocalReader } from '../../node/sync/local/local-reader.ts'
import { systemRuntime } from '../../node/sync/runtime.ts'
import { Hasher } from '../../node/sync/state/blocks.ts'
import { createTestMesh } from '../../node/testing.ts'

export const KIB = 1024
export const MIB = 1024 * KIB

/** The same bytes for the same seed, so that a failure repeats. */
export function noise(seed, length) {
  const key = createHash('sha256').update(String(seed)).digest()
  return createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length))
}

export function spliced(bytes, offset, removed, inserted = Buffer.alloc(0)) {
  return Buffer.concat([bytes.subarray(0, offset), inserted, bytes.subarray(offset + removed)])
}

/** A member's real exchange, over a real directory that no sync engine changes meanwhile. */
class Member {
  prefix = 'team'
  isSharing = true
  /** Every read that this member got an answer to. */
  reads = []
  requestCount = 0
  openCount = 0
  mostOpen = 0
  /** Of its own files. */
  readBytes = 0
  /** Changes its answers: `(part, read) => part`. */
  distort = undefined
  #files = new Map()
  #downloads = 0

  constructor(mesh, name, directory) {
    const real = mesh.store(name).neighbours
    Object.assign(this, { name, directory, real, id: real.identity.id })
    fs.mkdirSync(directory, { recursive: true })
    const ask = async (id, kind, question, transfer) => {
      const answer = await real.ask(id, kind, question, transfer)
      this.requestCount++
      for (const [index, read] of question.reads.entries())
        this.reads.push({ ...read, from: id, bytes: answer.parts[index]?.bytes.length ?? 0 })
      return answer
    }
    const serve = (kind, handler) =>
      real.serve(kind, async (question, sender) => {
        const { parts } = await handler(question, sender)
        const distorted = parts.map((part, index) => this.distort?.(part, question.reads[index]) ?? part)
        return { parts: await Promise.all(distorted) }
      })
    const neighbours = { ask, serve, all: real.all, paceOf: (...args) => real.paceOf(...args) }
    this.exchange = new ContentExchange({ ...systemRuntime, neighbours, folders: () => [this] })
  }

  path = (path) => join(this.directory, path)
  files = () => [...this.#files].map(([path, { local }]) => [path, local])
  openContent = (hash) => this.openFile(this.#find(hash)?.[0], true)
  has = (hash) => this.#find(hash) !== undefined

  digestOf(hash) {
    const file = this.#find(hash)?.[1]
    return file?.local.size > LARGE_FILE_BYTES ? file.digest : undefined
  }

  openFile(path, mayGrow = false) {
    if (!this.#files.has(path)) return undefined
    const reader = new LocalReader(this.path(path), this.#files.get(path).local, systemRuntime, mayGrow)
    const [read, close] = [reader.read.bind(reader), reader.close.bind(reader)]
    this.mostOpen = Math.max(this.mostOpen, ++this.openCount)
    return Object.assign(reader, {
      read: (offset, length, into) => {
        this.readBytes += length
        return read(offset, length, into)
      },
      close: () => close().then(() => this.openCount--),
    })
  }

  /** Saves a file as synced, and gives what an offer would say of it. */
  save(path, bytes) {
    fs.mkdirSync(dirname(this.path(path)), { recursive: true })
    fs.writeFileSync(this.path(path), bytes)
    return this.#note(path, new Hasher().update(Buffer.from(bytes)).digest())
  }

  /** Writes as sync does, and checks what ends up on the disk. `holders` are members, or a function that gives them. */
  async fetch(offer, holders, { partial: left, ...options } = {}) {
    const file = PartialFile.create(this.path(`download-${this.#downloads++}`))
    if (left) fs.writeFileSync(file.descriptor, left)
    const wanted = {
      ...offer,
      name: `team/${offer.path}`,
      folder: this,
      like: this.#files.has(offer.path) ? offer.path : undefined,
      partial: left && file,
      signal: new AbortController().signal,
      onProgress: (progress) => Object.assign(this, { progress }),
      ...options,
    }
    const ids = () => (Array.isArray(holders) ? holders : holders()).map(({ id }) => id)
    const checked = await writerOf(file, offer)(this.exchange.fetch(wanted, ids)).finally(() => file.close())
    const digest = new Hasher().update(fs.readFileSync(file.path)).digest()
    expect([digest.hash, checked.hash]).toEqual([offer.hash, offer.hash])
    expect(Buffer.compare(checked.blocks, digest.blocks)).toBe(0)
    fs.renameSync(file.path, this.path(offer.path))
    this.#note(offer.path, digest)
  }

  /** The bytes that have come, lists included. */
  received(holder) {
    const reads = this.reads.filter(({ from }) => !holder || from === holder.id)
    return reads.reduce((sum, { bytes }) => sum + bytes, 0)
  }

  #find(hash) {
    return [...this.#files].find(([, { local }]) => local.hash === hash)
  }

  #note(path, digest) {
    const local = { ...localOf(fs.lstatSync(this.path(path)), this.path(path)), hash: digest.hash }
    this.#files.set(path, { local, digest })
    return { path, hash: digest.hash, size: local.size, author: this.name }
  }
}

/** One mesh for a file of tests. Each test gets empty folders, and must leave no file open. */
export function useMembers(peerCount) {
  const world = { mesh: undefined, members }
  let [scratch, count, running] = ['', 0, []]
  beforeAll(async () => {
    scratch = fs.mkdtempSync(join(fs.realpathSync(tmpdir()), 'rwmesh-content-'))
    world.mesh = await createTestMesh({ code: { k: 1, r: 2, w: peerCount - 1, n: peerCount } })
  })
  afterEach(async () => {
    const ended = running.splice(0)
    for (const { exchange } of ended) exchange.stop()
    await world.mesh.heal()
    await vi.waitFor(() => expect(ended.filter(({ openCount }) => openCount !== 0)).toEqual([]), 60_000)
  })
  afterAll(async () => {
    await world.mesh.close()
    fs.rmSync(scratch, { recursive: true })
  })

  function members() {
    count++
    running = world.mesh.peerNames.map(
      (name) => new Member(world.mesh, name, join(scratch, `${count}`, name)),
    )
    return [...running]
  }
  return world
}
