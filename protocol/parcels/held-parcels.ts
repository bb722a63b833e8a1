import type { Clock, Disk } from '../environment.ts'
import { CHECKPOINT_MS } from '../limits.ts'
import { type ParcelLabel, type ParcelRow, RefusalReason } from '../schema/index.ts'
import { wholeMs } from '../support/ids.ts'
import { Locks } from '../support/locks.ts'
import type { Tables } from '../tables/tables.ts'
import { diskFull, Refusal } from '../wire/refusal.ts'
import { HELD_IN_ALL, HELD_PER_SENDER, MAX_PIECES_AHEAD, SPARE_ROOM_BYTES } from './limits.ts'

const OPENING = ''

export interface HeldParcel extends ParcelRow {
  readonly id: string
  label: ParcelLabel
  /** Without a gap. It reaches the parcel's size only once all is durable. */
  receivedBytes: number
  /** Pieces that were written beyond a gap: where each ends, by its offset. */
  readonly ahead: Map<number, number>
  flushedMs: number
}

export type Release = Pick<ParcelRow, 'takenBy' | 'isReceipt' | 'isStored'>

interface HeldParcelsInit {
  disk: Disk
  tables: Tables
  clock: Clock
  /** Called after each change that a listing shows, the progress of an upload aside. */
  onChange(): void
}

export function parcelFileOf(id: string): string {
  return `${id}.parcel`
}

export function isWhole({ receivedBytes, label }: HeldParcel): boolean {
  return receivedBytes === label.size
}

export function keptBytesOf({ isReceipt, label }: Pick<HeldParcel, 'isReceipt' | 'label'>): number {
  return isReceipt ? label.headBytes : label.size
}

/**
 * The parcels on a holder's disk: a row and a file each. The row is written first and removed last, so a crash never
 * leaves a file that no row names.
 */
export class HeldParcels {
  readonly #parcels = new Map<string, HeldParcel>()
  readonly #locks = new Locks()
  /** The ids of rows that fail their checksum. */
  #unreadable: string[] = []

  constructor(private readonly init: HeldParcelsInit) {
    const { parcels } = init.tables
    for (const id of parcels.keys(2 * HELD_IN_ALL.count)) {
      const row = parcels.intact(id)
      if (row?.label) this.#parcels.set(id, this.#heldOf(id, { ...row, label: row.label }))
      else this.#unreadable.push(id)
    }
  }

  get all(): HeldParcel[] {
    return [...this.#parcels.values()]
  }

  get(id: string): HeldParcel | undefined {
    return this.#parcels.get(id)
  }

  /** Makes room for a new parcel in the limits. Nothing changes if one with this id is there. */
  open(id: string, sender: string, label: ParcelLabel): Promise<void> {
    const { disk, tables, clock, onChange } = this.init
    const open = async () => {
      if (this.#parcels.has(id)) return
      const { all } = this
      const own = all.filter((parcel) => parcel.sender === sender)
      checkLimit(own, label, HELD_PER_SENDER, 'from this member')
      checkLimit(all, label, HELD_IN_ALL, 'in all')
      const promisedBytes = all.reduce((sum, each) => sum + each.label.size - each.receivedBytes, 0)
      if (!(await disk.hasRoom(promisedBytes + label.size + SPARE_ROOM_BYTES))) throw diskFull()
      const arrivedMs = wholeMs(clock.now())
      const row = {
        sender,
        label,
        arrivedMs,
        flushedBytes: 0,
        takenBy: [],
        isReceipt: false,
        isStored: false,
      }
      await disk.commit([tables.parcels.put(id, row)])
      this.#parcels.set(id, this.#heldOf(id, row))
      onChange()
    }
    return this.#locks.run(OPENING, () => this.#locks.run(id, open))
  }

  /** Pieces may come twice, and out of order. Bytes that were received without a gap are never written again. */
  write(parcel: HeldParcel, offset: number, bytes: Uint8Array): Promise<void> {
    const { disk, clock, onChange } = this.init
    return this.#using(parcel, async () => {
      const { ahead, label, id } = parcel
      const [start, end] = [Math.max(offset, parcel.receivedBytes), offset + bytes.length]
      if (end <= start) return
      if (start > parcel.receivedBytes && ahead.size >= MAX_PIECES_AHEAD)
        throw new Refusal(RefusalReason.BUSY, 'too many pieces of the parcel have come out of order')
      if (!(await disk.hasRoom(end - start))) throw diskFull()
      await disk.write(parcelFileOf(id), start, [bytes.subarray(start - offset)])
      ahead.set(start, Math.max(end, ahead.get(start) ?? 0))

      let reached = parcel.receivedBytes
      for (const [from, to] of [...ahead].sort(([a], [b]) => a - b)) {
        if (from > reached) break
        reached = Math.max(reached, to)
        ahead.delete(from)
      }
      if (reached === label.size || clock.elapsed() - parcel.flushedMs >= CHECKPOINT_MS) {
        await disk.flush(parcelFileOf(id)).catch(async (error) => {
          // After a failed flush, nothing is known about what was written since the last one.
          parcel.receivedBytes = parcel.flushedBytes
          ahead.clear()
          throw error
        })
        await this.#save(parcel, { flushedBytes: reached })
        parcel.flushedMs = clock.elapsed()
      }
      parcel.receivedBytes = reached
      if (isWhole(parcel)) onChange()
    })
  }

  read(parcel: HeldParcel, offset: number, length: number): Promise<Uint8Array> {
    return this.#using(parcel, async () => {
      if (offset + length > Math.min(parcel.receivedBytes, keptBytesOf(parcel))) throw noSuchParcel()
      return this.init.disk.read(parcelFileOf(parcel.id), offset, length)
    })
  }

  /** `change` is called when it is this parcel's turn. A parcel that becomes a receipt loses its content. */
  release(parcel: HeldParcel, change: () => Release): Promise<void> {
    const { disk, onChange } = this.init
    return this.#using(parcel, async () => {
      const release = change()
      if (release.isReceipt && !parcel.isReceipt) {
        await disk.truncate(parcelFileOf(parcel.id), parcel.label.headBytes)
        await disk.flush(parcelFileOf(parcel.id))
      }
      await this.#save(parcel, release)
      onChange()
    })
  }

  drop(id: string): Promise<void> {
    return this.#locks.run(id, () => this.#remove(id))
  }

  async dropUnreadable(): Promise<void> {
    for (const id of this.#unreadable) if (!this.#parcels.has(id)) await this.drop(id)
    this.#unreadable = []
  }

  async #remove(id: string): Promise<void> {
    const { disk, tables, onChange } = this.init
    await disk.remove(parcelFileOf(id))
    await disk.commit([tables.parcels.remove(id)])
    this.#parcels.delete(id)
    onChange()
  }

  /** A parcel whose file is missing or unreadable is dropped, so that its sender leaves it again. */
  #using<T>(parcel: HeldParcel, use: () => Promise<T>): Promise<T> {
    return this.#locks.run(parcel.id, async () => {
      if (this.#parcels.get(parcel.id) !== parcel) throw noSuchParcel()
      try {
        return await use()
      } catch (error) {
        if (Refusal.from(error).reason !== RefusalReason.DAMAGED) throw error
        await this.#remove(parcel.id)
        throw noSuchParcel()
      }
    })
  }

  async #save(parcel: HeldParcel, change: Partial<ParcelRow>): Promise<void> {
    const { disk, tables } = this.init
    await disk.commit([tables.parcels.put(parcel.id, { ...parcel, ...change })])
    Object.assign(parcel, change)
  }

  #heldOf(id: string, row: ParcelRow & { label: ParcelLabel }): HeldParcel {
    const flushedMs = this.init.clock.elapsed()
    return { ...row, id, receivedBytes: row.flushedBytes, ahead: new Map(), flushedMs }
  }
}

export function noSuchParcel(): Refusal {
  return new Refusal(RefusalReason.STALE, 'it holds no such parcel for this member')
}

function checkLimit(held: HeldParcel[], { size }: ParcelLabel, limit: typeof HELD_IN_ALL, whose: string) {
  const bytes = held.reduce((sum, parcel) => sum + keptBytesOf(parcel), size)
  if (held.length >= limit.count || bytes > limit.bytes)
    throw new Refusal(RefusalReason.DISK_FULL, `it holds as many parcels ${whose} as it may`)
}
