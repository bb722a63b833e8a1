import { rmSync, statSync } from 'node:fs'
import { dirname } from 'node:path'
import type { RootDatabase } from 'lmdb'
import { ignore } from '../../../protocol/support/waiting.ts'
import { blamingFullDisk, openLmdb, writeBatch } from '../../disk/lmdb.ts'
import { flushFolder } from '../../os/durable.ts'
import { unknownFormat } from '../../os/files.ts'
import { flushLmdbCommit } from '../../platform/flush.ts'
import { thisSystem } from '../../platform/system.ts'
import { attempt } from '../errors.ts'
import type { Digest } from './blocks.ts'
import type { Seal } from './seal.ts'

/** Format 2 has no edits, and its reader would take a file that is not in the store yet for a deleted one. */
const FORMAT = 3
const FORMAT_WITHOUT_EDITS = 2
const HEAD = 'head'
const ROWS_PER_BATCH = 500
/** Opening a batch takes about as long as reading this many rows. */
const BATCH_COST = 8
/** A ledger is not compacted for the sake of fewer outdated rows than this. */
const SLACK_ROWS = 4096

/** A row without a value is a removal. */
export type Row = readonly [key: string, value?: unknown]
type Change = readonly [key: string, sealed: Uint8Array | undefined]

/** The batches from `first` to before `next` make up the ledger. */
interface Head {
  format: number
  first: number
  next: number
}

/**
 * A ledger's rows in LMDB, as numbered and sealed batches of changes. Sealing each row by itself would be slower, and would
 * not show that one is missing. The rows are also kept in memory, except for block hashes, which grow with the files' sizes.
 */
export class LedgerFile {
  readonly rows = new Map<string, unknown>()
  onClosed: (() => Promise<unknown>) | undefined
  #lmdb: RootDatabase<Uint8Array, string>
  #head: Head = { format: FORMAT, first: 0, next: 0 }
  /** What it takes to read all batches, in rows. */
  #cost = 0
  /** The file as LMDB last left it. Absent during a write. */
  #stamp: string | undefined
  #needsRewrite = false

  constructor(
    private readonly path: string,
    private readonly seal: Seal,
  ) {
    this.#lmdb = openLmdb({ path, encoding: 'binary' })
    this.#stamp = stampOf(path)
  }

  /** Gives false if anything has changed or is missing. Then no row may be believed. */
  load(): boolean {
    const head = this.#read<Head>(HEAD)
    if (!head) return false
    if (head.format !== FORMAT && head.format !== FORMAT_WITHOUT_EDITS)
      throw unknownFormat(this.path, head.format, FORMAT)
    this.#head = { ...head, format: FORMAT }
    for (let number = head.first; number < head.next; number++) {
      const batch = this.#read<Row[]>(batchKey(number))
      if (!batch) return false
      this.#apply(batch)
    }
    return true
  }

  /** Block hashes only save traffic, so damaged ones count as absent. */
  blocks(key: string): Digest | undefined {
    if (this.#isTampered) return undefined
    const stored = this.#read<Digest & { blocks: string }>(this.seal.aliasOf(key))
    return stored && { ...stored, blocks: Buffer.from(stored.blocks, 'base64') }
  }

  /** One flushed transaction. */
  async write(changes: Iterable<Row>): Promise<void> {
    if (this.#isTampered) await this.#rewrite()
    const [rows, blocks]: [Row[], Change[]] = [[], []]
    for (const [key, value] of changes) {
      if (holdsBlocks(key)) blocks.push(this.#sealBlocks(key, value as Digest | undefined))
      else rows.push(value === undefined ? [key] : [key, value])
    }
    await this.#append(rows, this.#head.first, blocks)
    this.#apply(rows)
    // The changes are safe by now. A compaction that fails, as on a full disk, is tried again after as many more.
    if (this.#cost > 2 * this.rows.size + SLACK_ROWS) await this.#compact().catch(ignore)
  }

  async close(): Promise<void> {
    if (this.#isTampered) await this.#rewrite().catch(ignore)
    await this.#lmdb.close()
    await this.onClosed?.()
  }

  /** Whether another program has changed the open file. LMDB might then end the process at its next look at a page. */
  get #isTampered(): boolean {
    this.#needsRewrite ||= this.#stamp !== undefined && this.#stamp !== stampOf(this.path)
    return this.#needsRewrite
  }

  /** Makes the file anew from the rows in memory. */
  async #rewrite(): Promise<void> {
    await this.#lmdb.close()
    for (const each of [lockFileOf(this.path), this.path]) rmSync(each, { force: true })
    this.#lmdb = openLmdb({ path: this.path, encoding: 'binary' })
    await this.#append([...this.rows], this.#head.next, [])
    await flushFolder(dirname(this.path))
    this.#needsRewrite = false
  }

  #compact(): Promise<void> {
    const { first, next } = this.#head
    this.#cost = this.rows.size
    const removals = Array.from(
      { length: next - first },
      (_, at): Change => [batchKey(first + at), undefined],
    )
    return this.#append([...this.rows], next, removals)
  }

  async #append(rows: Row[], first: number, others: Change[]): Promise<void> {
    const head = { ...this.#head, first }
    const batches: Change[] = []
    for (let at = 0; at < rows.length; at += ROWS_PER_BATCH) {
      batches.push(this.#sealed(batchKey(head.next++), rows.slice(at, at + ROWS_PER_BATCH)))
    }
    this.#stamp = undefined
    try {
      await writeBatch(this.#lmdb, [...others, ...batches, this.#sealed(HEAD, head)])
      this.#head = head
      await flushLmdbCommit(this.path)
    } catch (error) {
      throw blamingFullDisk(error, this.path)
    } finally {
      this.#stamp = stampOf(this.path)
    }
  }

  #apply(rows: Row[]): void {
    this.#cost += BATCH_COST + rows.length
    for (const [key, value] of rows) {
      if (value === undefined) this.rows.delete(key)
      else this.rows.set(key, value)
    }
  }

  #sealBlocks(key: string, digest: Digest | undefined): Change {
    const alias = this.seal.aliasOf(key)
    if (!digest) return [alias, undefined]
    return this.#sealed(alias, { ...digest, blocks: Buffer.from(digest.blocks).toString('base64') })
  }

  #sealed(key: string, value: unknown): Change {
    return [key, this.seal.close(key, value)]
  }

  #read<T>(key: string): T | undefined {
    return this.seal.open<T>(
      key,
      attempt(() => this.#lmdb.get(key)),
    )
  }
}

export function holdsBlocks(key: string): boolean {
  return key.startsWith('blocks:')
}

export function lockFileOf(path: string): string {
  return `${path}-lock`
}

function stampOf(path: string): string {
  const stats = attempt(() => statSync(path))
  // Windows may set the time of an open file long after the write.
  return [stats?.ino, stats?.size, thisSystem.holdsOpenFiles || stats?.mtimeMs].join()
}

/** Of one length, so that a new batch sorts last and its commit changes few pages. */
function batchKey(number: number): string {
  return `batch ${String(number).padStart(15, '0')}`
}
