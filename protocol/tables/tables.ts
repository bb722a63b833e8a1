import zlib from 'node:zlib'
import type { Disk, RowChange } from '../environment.ts'
import {
  BodyRow,
  CardRow,
  CheckpointRow,
  CounterRow,
  DeltaRow,
  ExtentRow,
  HistoryRow,
  Incarnation,
  InvitationRow,
  JournalRow,
  Mark,
  ObjectRecord,
  ObjectState,
  ParcelRow,
  RefusalReason,
  ScheduleRow,
  SignedConfiguration,
} from '../schema/index.ts'
import { NO_BYTES } from '../support/bytes.ts'
import { Refusal } from '../wire/refusal.ts'

const CHECKSUM_BYTES = 4

type Rows = Pick<Disk, 'get' | 'keys'>

interface RowCodec<T> {
  encode(value: NoInfer<T>): Uint8Array
  decode(bytes: Uint8Array): T
}

const RAW: RowCodec<Uint8Array> = { encode: (bytes) => bytes, decode: (bytes) => bytes }

/** The rows under one prefix. Each ends in a checksum of its key and value, so that corruption is detected. */
export class Table<T> {
  constructor(
    private readonly disk: Rows,
    private readonly prefix: string,
    private readonly codec: RowCodec<T>,
  ) {}

  /** Throws a DAMAGED refusal for a corrupt row. */
  get(key: string): T | undefined {
    const stored = this.disk.get(this.prefix + key)
    if (stored === undefined) return undefined
    const value = stored.subarray(0, -CHECKSUM_BYTES)
    const checksum = stored.subarray(-CHECKSUM_BYTES).reduce((sum, byte) => 256 * sum + byte, 0)
    if (stored.length < CHECKSUM_BYTES || checksum !== this.#checksum(key, value))
      throw new Refusal(RefusalReason.DAMAGED, 'a row on its disk fails its checksum')
    return this.codec.decode(value)
  }

  /** For a row that must be there. */
  require(key: string): T {
    const value = this.get(key)
    if (value === undefined) throw new Refusal(RefusalReason.DAMAGED, 'a row is missing from its disk')
    return value
  }

  /** For a row that is as good as absent if it is corrupt. */
  intact(key: string): T | undefined {
    try {
      return this.get(key)
    } catch (error) {
      if (Refusal.from(error).reason === RefusalReason.DAMAGED) return undefined
      throw error
    }
  }

  has(key: string): boolean {
    return this.disk.get(this.prefix + key) !== undefined
  }

  /** Keys that start with `within` and are not below `from`, in order. */
  keys(limit: number, within = '', from = within): string[] {
    return this.disk
      .keys(this.prefix + within, this.prefix + from, limit)
      .map((key) => key.slice(this.prefix.length))
  }

  put(key: string, value: T): RowChange {
    const encoded = this.codec.encode(value)
    const stored = Buffer.allocUnsafe(encoded.length + CHECKSUM_BYTES)
    stored.set(encoded)
    stored.writeUInt32BE(this.#checksum(key, encoded), encoded.length)
    return { key: this.prefix + key, value: stored }
  }

  remove(key: string): RowChange {
    return { key: this.prefix + key }
  }

  #checksum(key: string, value: Uint8Array): number {
    const ofKey = zlib.crc32(this.prefix + key)
    // zlib answers 0 for an empty buffer that has no memory behind it, whatever the starting value.
    return value.length === 0 ? ofKey : zlib.crc32(value, ofKey)
  }
}

/** Rows that have only a key, and no value. */
class Index extends Table<Uint8Array> {
  constructor(disk: Rows, prefix: string) {
    super(disk, prefix, RAW)
  }

  add(key: string): RowChange {
    return this.put(key, NO_BYTES)
  }
}

/** Every table of the disk format. Numbers in keys are `sortable`; parts are joined by slashes. */
export function openTables(disk: Rows) {
  return {
    /** objectId */
    objects: new Table(disk, 'object/', ObjectState),
    /** objectId, step: superseded records */
    history: new Table(disk, 'history/', HistoryRow),
    /** objectId, moves: MOVED records, kept for good */
    moves: new Table(disk, 'move/', ObjectRecord),
    /** bodyId */
    bodies: new Table(disk, 'body/', BodyRow),
    /** bodyId */
    journals: new Table(disk, 'journal/', JournalRow),
    /** writeId */
    deltas: new Table(disk, 'delta/', DeltaRow),
    /** writeId, offset in the symbol */
    extents: new Table(disk, 'extent/', ExtentRow),
    /** blob name: small symbols and deltas */
    blobs: new Table(disk, 'blob/', RAW),
    /** objectId, writeId: uploads not yet committed */
    staged: new Index(disk, 'staged/'),
    /** bodyId: bodies with pending writes */
    folding: new Index(disk, 'folding/'),
    /** blob name: rows and files to remove */
    garbage: new Index(disk, 'garbage/'),
    /** time superseded, objectId, step */
    expiringRecords: new Index(disk, 'expiring-record/'),
    /** time folded in, writeId */
    expiringDeltas: new Index(disk, 'expiring-delta/'),
    /** time deleted, bodyId */
    expiringBodies: new Index(disk, 'expiring-body/'),
    /** bodyId, objectId, moves: bodies that may have been renamed */
    orphans: new Index(disk, 'adrift/'),
    /** runId: changes made durable in each run of this peer */
    runs: new Table(disk, 'run/', CounterRow),
    /** member id: how far the other peers have got */
    marks: new Table(disk, 'mark/', Mark),
    /** member id: its newest incarnation that this member has heard of */
    incarnations: new Table(disk, 'incarnation/', Incarnation),
    /** objectId: this member's own uploads that may be resumed */
    checkpoints: new Table(disk, 'checkpoint/', CheckpointRow),
    /** the id in the stamp file's name: what the file system said of it */
    stamps: new Table(disk, 'stamp/', RAW),
    /** `scrub` */
    schedules: new Table(disk, 'schedule/', ScheduleRow),
    /** epoch */
    configurations: new Table(disk, 'configuration/', SignedConfiguration),
    /** hash of the secret */
    invitations: new Table(disk, 'invitation/', InvitationRow),
    /** parcel id: what this member holds for others */
    parcels: new Table(disk, 'parcel/', ParcelRow),
    /** member id: what it syncs, sealed */
    cards: new Table(disk, 'card/', CardRow),
    /** `generation`, `rebuilding`, `rebuilt`, `incarnation`, `provisional`, `freed` */
    meta: new Table(disk, 'meta/', CounterRow),
  }
}

export type Tables = ReturnType<typeof openTables>
