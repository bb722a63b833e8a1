import type { RowChange } from '../environment.ts'
import {
  MAX_LEASES,
  MIN_DECISION_MS,
  MIN_HISTORY_MS,
  ROWS_PER_CLEANUP,
  SNAPSHOT_LEASE_MS,
} from '../limits.ts'
import { boundedCache } from '../support/cache.ts'
import { fromSortable } from '../support/ids.ts'
import type { Table } from '../tables/tables.ts'
import { dropBody } from './bodies.ts'
import { discard } from './deltas.ts'
import { cutBlobName, type Storage } from './storage.ts'

/** Frees history that has run out. It sees only what was superseded or deleted, never a current version. */
export class Expiry {
  /** By body: the oldest revision that is being read. */
  readonly #snapshots = boundedCache<{ revision: number; untilMs: number }>(MAX_LEASES)

  constructor(
    private readonly storage: Storage,
    private readonly historyMs: number,
  ) {}

  isExpired(supersededMs: number): boolean {
    return supersededMs + this.historyMs <= this.storage.clock.now()
  }

  /** Keeps a revision of a body readable for a read that is under way. */
  leaseSnapshot(bodyId: string, revision: number): void {
    if (revision > this.#leasedRevision(bodyId)) return
    this.#snapshots.set(bodyId, { revision, untilMs: this.storage.clock.elapsed() + SNAPSHOT_LEASE_MS })
  }

  /** Does a bounded part of the work, and returns whether it found any. */
  async free(): Promise<boolean> {
    const { tables, disk } = this.storage
    const contentMs = Math.max(this.historyMs, MIN_HISTORY_MS)

    const records = this.#due(tables.expiringRecords, Math.max(this.historyMs, MIN_DECISION_MS))
    if (records.length > 0) {
      await disk.commit(
        records.flatMap(({ key, id }) => [tables.expiringRecords.remove(key), tables.history.remove(id)]),
      )
    }
    const freed = await Promise.all([
      ...this.#due(tables.expiringDeltas, contentMs).map(({ key, id }) => {
        const changes = () => [tables.expiringDeltas.remove(key), ...discard(this.storage, id)]
        const { bodyId = '', revision = 0 } = tables.deltas.intact(id) ?? {}
        return this.#unlessRead(bodyId, revision, changes)
      }),
      ...this.#due(tables.expiringBodies, contentMs).map(({ key, id }) =>
        this.#unlessRead(id, Infinity, () => [
          tables.expiringBodies.remove(key),
          ...dropBody(this.storage, id),
        ]),
      ),
    ])
    return (await this.#collectGarbage()) || records.length > 0 || freed.includes(true)
  }

  #due(index: Table<Uint8Array>, keptMs: number): { key: string; id: string }[] {
    const isDue = (key: string) =>
      fromSortable(key.slice(0, key.indexOf('/'))) + keptMs <= this.storage.clock.now()
    if (!index.keys(1).some(isDue)) return []
    return index
      .keys(ROWS_PER_CLEANUP)
      .filter(isDue)
      .map((key) => ({ key, id: key.slice(key.indexOf('/') + 1) }))
  }

  #leasedRevision(bodyId: string): number {
    const lease = this.#snapshots.get(bodyId)
    return lease && lease.untilMs > this.storage.clock.elapsed() ? lease.revision : Infinity
  }

  #unlessRead(bodyId: string, belowRevision: number, changes: () => RowChange[]): Promise<boolean> {
    const { bodyLocks, disk } = this.storage
    return bodyLocks.run(bodyId, async () => {
      if (this.#leasedRevision(bodyId) < belowRevision) return false
      await disk.commit(changes())
      return true
    })
  }

  async #collectGarbage(): Promise<boolean> {
    const { tables, disk } = this.storage
    const changes: RowChange[] = []
    for (const name of tables.garbage.keys(ROWS_PER_CLEANUP)) {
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
