import type { Disk, RoomUse } from '../environment.ts'
import { CLEANUPS_PER_DELETION, MAX_REMEMBERED_SHORTAGE_BYTES } from '../limits.ts'
import { diskFull } from '../wire/refusal.ts'

/** What a peer can do without. */
interface SpareData {
  /** Drops the uploads that were interrupted. */
  dropLeftovers(): Promise<void>
  /** Gives up a parcel, or a little garbage or history, and returns whether it found any. */
  freeOldest(): Promise<boolean>
  /** What is left to give up once the garbage is gone. Infinity if it cannot tell. */
  historyBytes(): Promise<number>
}

/** Knows whether a peer is full, and then makes room a little at a time, so that no more history goes than must. */
export class RoomMaker {
  /** What the last refused upload needed at the least. It is forgotten once that much is free, or an upload succeeds. */
  #shortage: { bytes: number; use: RoomUse } | undefined
  #freeing: Promise<boolean> | undefined

  constructor(
    private readonly disk: Disk,
    private readonly spare: SpareData,
  ) {}

  /** Refuses an upload at its start if it would not fit even with all history gone, which it would else use up in vain. */
  async checkFits(bytes: number): Promise<void> {
    const { disk, spare } = this
    if (await disk.hasRoom(bytes)) return
    await spare.dropLeftovers()
    const historyBytes = await spare.historyBytes()
    if (historyBytes >= bytes || (await disk.hasRoom(bytes - historyBytes))) return
    this.noteRefused(bytes, 'file')
    throw diskFull()
  }

  /** Dropping a refused upload frees a little. The peer still counts as full while it would refuse the same again. */
  async isFull(): Promise<boolean> {
    const shortage = this.#shortage
    if (shortage && !(await this.disk.hasRoom(shortage.bytes, shortage.use))) return true
    if (this.#shortage === shortage) this.#shortage = undefined
    return this.disk.isFull()
  }

  noteRefused(uploadBytes: number, use: RoomUse): void {
    this.#shortage = { bytes: Math.min(uploadBytes, MAX_REMEMBERED_SHORTAGE_BYTES), use }
  }

  noteStored(): void {
    this.#shortage = undefined
  }

  /** Returns whether there was anything to give up. The caller must hold no body's lock. */
  makeSome(): Promise<boolean> {
    this.#freeing ??= this.spare
      .dropLeftovers()
      .then(this.spare.freeOldest)
      .finally(() => {
        this.#freeing = undefined
      })
    return this.#freeing
  }

  /** A deletion first takes room, for its history. On a full disk, thousands in a row would use up the reserve. */
  async keepUpWithDeletion(): Promise<void> {
    for (let count = 0; count < CLEANUPS_PER_DELETION; count++)
      if ((await this.disk.hasRoom(0, 'history')) || !(await this.makeSome())) return
  }
}
