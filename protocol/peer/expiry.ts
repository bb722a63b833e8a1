import type { RowChange } from '../environment.ts'
import {
  CLEANUPS_PER_DELETION,
  MAX_LEASES,
  MAX_MEASURED_ROWS,
  MIN_DECISION_MS,
  MIN_HISTORY_MS,
  ROWS_PER_CLEANUP,
  ROWS_PER_CLEANUP_WHEN_FULL,
  SNAPSHOT_LEASE_MS,
  SNAPSHOT_LEASE_WHEN_FULL_MS,
} from '../limits.ts'
import { boundedCache } from '../support/cache.ts'
import { fromSortable } from '../support/ids.ts'
import type { Table } from '../tables/tables.ts'
import { dropBody, foldedOf } from './bodies.ts'
import { discard } from './deltas.ts'
import { cutBlobName, type Storage } from './storage.ts'

/** A version's record and its content enter the history in one change of rows, but each reads the clock itself. */
const SAME_CHANGE_MS = 10

/** A row of one of the three indexes of history. */
interface Entry {
  key: string
  id: string
  sinceMs: number
}

/** A kept delta or a deleted body. */
interface Content {
  sinceMs: number
  bodyId: string
  /** A read of a lower revision needs it. */
  revision: number
  isFile: boolean
  changes(): RowChange[]
}

/** Frees history that has run out, or that a full disk has no room for. It sees only what was superseded or deleted, never a current version. */
export class Expiry {
  /** By body: the oldest revision that is being read. */
  readonly #snapshots = boundedCache<{ revision: number; readMs: number }>(MAX_LEASES)

  constructor(
    private readonly storage: Storage,
    private readonly historyMs: number,
  ) {}

  isExpired(supersededMs: number): boolean {
    return supersededMs + this.historyMs <= this.storage.clock.now()
  }

  /** Keeps a revision of a body readable for a read that is under way. */
  leaseSnapshot(bodyId: string, revision: number): void {
    if (revision > this.#leasedRevision(bodyId, SNAPSHOT_LEASE_MS)) return
    this.#snapshots.set(bodyId, { revision, readMs: this.storage.clock.elapsed() })
  }

  /** Does a bounded part of the work, and returns whether it found any. */
  async free(): Promise<boolean> {
    const { tables } = this.storage
    const contentMs = Math.max(this.historyMs, MIN_HISTORY_MS)
    const records = this.#due(tables.expiringRecords, Math.max(this.historyMs, MIN_DECISION_MS))
    await this.#freeRecords(records)
    const contents = [
      ...this.#due(tables.expiringDeltas, contentMs).map(this.#keptDelta),
      ...this.#due(tables.expiringBodies, contentMs).map(this.#deletedBody),
    ]
    const freed = await Promise.all(contents.map((content) => this.#unlessRead(content, SNAPSHOT_LEASE_MS)))
    return (await this.#collectGarbage(ROWS_PER_CLEANUP)) || records.length > 0 || freed.includes(true)
  }

  /**
   * For a full disk: frees garbage, or else the oldest history however young it is, and returns whether there was any.
   * It takes a few small versions or one large one, so that the caller can stop as soon as it has room.
   */
  async freeOldest(): Promise<boolean> {
    if (await this.#collectGarbage(ROWS_PER_CLEANUP_WHEN_FULL)) return true
    const { tables } = this.storage
    const contents = [
      ...this.#oldestUnread(tables.expiringDeltas, this.#keptDelta),
      ...this.#oldestUnread(tables.expiringBodies, this.#deletedBody),
    ].sort((a, b) => a.sinceMs - b.sinceMs)
    contents.splice(
      Math.min(ROWS_PER_CLEANUP_WHEN_FULL, contents.findIndex(({ isFile }) => isFile) + 1 || Infinity),
    )

    // Records go first, so that the history never lists a version whose content is gone.
    const untilMs = (contents.at(-1)?.sinceMs ?? Infinity) + SAME_CHANGE_MS
    const records = entriesOf(tables.expiringRecords, ROWS_PER_CLEANUP_WHEN_FULL).filter(
      ({ sinceMs }) => sinceMs <= untilMs,
    )
    await this.#freeRecords(records)
    const reachedMs = records[ROWS_PER_CLEANUP_WHEN_FULL - 1]?.sinceMs ?? Infinity
    const freed = await Promise.all(
      contents
        .filter(({ sinceMs }) => sinceMs < reachedMs)
        .map((content) => this.#unlessRead(content, SNAPSHOT_LEASE_WHEN_FULL_MS)),
    )
    await this.#collectGarbage(ROWS_PER_CLEANUP_WHEN_FULL)
    return records.length > 0 || freed.includes(true)
  }

  /** About what freeing all history would give. Infinity if there are too many rows to add up. */
  measure(): number {
    const { tables } = this.storage
    const bodies = entriesOf(tables.expiringBodies, MAX_MEASURED_ROWS)
    const deltas = entriesOf(tables.expiringDeltas, MAX_MEASURED_ROWS)
    let rowsLeft = MAX_MEASURED_ROWS - bodies.length - deltas.length
    let bytes = bodies.reduce((sum, { id }) => sum + foldedOf(tables.bodies.intact(id)).length, 0)
    for (const { id } of deltas) {
      const extents = tables.extents.keys(Math.max(0, rowsLeft), `${id}/`)
      const { lengthBefore = 0, length = 0 } = tables.deltas.intact(id) ?? {}
      rowsLeft -= extents.length
      bytes += Math.max(0, lengthBefore - length)
      for (const key of extents) bytes += tables.extents.intact(key)?.length ?? 0
    }
    return rowsLeft > 0 ? bytes : Infinity
  }

  /** Removes the files and rows that nothing needs any more. */
  async dropGarbage(): Promise<void> {
    for (let round = 0; round < CLEANUPS_PER_DELETION; round++)
      if (!(await this.#collectGarbage(ROWS_PER_CLEANUP_WHEN_FULL))) return
  }

  #due(index: Table<Uint8Array>, keptMs: number): Entry[] {
    const isDue = ({ sinceMs }: Entry) => sinceMs + keptMs <= this.storage.clock.now()
    return entriesOf(index, 1).some(isDue) ? entriesOf(index, ROWS_PER_CLEANUP).filter(isDue) : []
  }

  #oldestUnread(index: Table<Uint8Array>, contentOf: (entry: Entry) => Content): Content[] {
    const unread = (limit: number) =>
      entriesOf(index, limit)
        .map(contentOf)
        .filter((content) => !this.#isRead(content, SNAPSHOT_LEASE_WHEN_FULL_MS))
    const first = unread(ROWS_PER_CLEANUP_WHEN_FULL)
    return first.length > 0 ? first : unread(ROWS_PER_CLEANUP)
  }

  readonly #keptDelta = ({ key, id, sinceMs }: Entry): Content => {
    const { deltas, expiringDeltas } = this.storage.tables
    const { bodyId = '', revision = 0, inline = true, cutInline = true } = deltas.intact(id) ?? {}
    const changes = () => [expiringDeltas.remove(key), ...discard(this.storage, id)]
    return { sinceMs, bodyId, revision, isFile: !inline || !cutInline, changes }
  }

  readonly #deletedBody = ({ key, id, sinceMs }: Entry): Content => {
    const { bodies, expiringBodies } = this.storage.tables
    const changes = () => [expiringBodies.remove(key), ...dropBody(this.storage, id)]
    return { sinceMs, bodyId: id, revision: Infinity, isFile: bodies.intact(id)?.inline === false, changes }
  }

  async #freeRecords(records: Entry[]): Promise<void> {
    const { tables, disk } = this.storage
    if (records.length === 0) return
    await disk.commit(
      records.flatMap(({ key, id }) => [tables.expiringRecords.remove(key), tables.history.remove(id)]),
    )
  }

  #leasedRevision(bodyId: string, leaseMs: number): number {
    const lease = this.#snapshots.get(bodyId)
    return lease && lease.readMs + leaseMs > this.storage.clock.elapsed() ? lease.revision : Infinity
  }

  #isRead({ bodyId, revision }: Content, leaseMs: number): boolean {
    return this.#leasedRevision(bodyId, leaseMs) < revision
  }

  #unlessRead(content: Content, leaseMs: number): Promise<boolean> {
    const { bodyLocks, disk } = this.storage
    return bodyLocks.run(content.bodyId, async () => {
      if (this.#isRead(content, leaseMs)) return false
      await disk.commit(content.changes())
      return true
    })
  }

  async #collectGarbage(limit: number): Promise<boolean> {
    const { tables, disk } = this.storage
    const changes: RowChange[] = []
    for (const name of tables.garbage.keys(limit)) {
      const extents = tables.extents.keys(ROWS_PER_CLEANUP, `${name}/`)
      changes.push(...extents.map((key) => tables.extents.remove(key)))
      if (extents.length === ROWS_PER_CLEANUP) break
      for (const blob of [name, cutBlobName(name)]) {
        await disk.remove(blob)
        changes.push(tables.blobs.remove(blob))
      }
      changes.push(tables.garbage.remove(name))
    }
    if (changes.length > 0) await disk.commit(changes)
    return changes.length > 0
  }
}

/** Oldest first. */
function entriesOf(index: Table<Uint8Array>, limit: number): Entry[] {
  return index.keys(limit).map((key) => {
    const slash = key.indexOf('/')
    return { key, id: key.slice(slash + 1), sinceMs: fromSortable(key.slice(0, slash)) }
  })
}
