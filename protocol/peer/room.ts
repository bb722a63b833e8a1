import type { Disk, RoomUse } from '../environment.ts'
import { CLEANUPS_PER_DELETION, MAX_REMEMBERED_SHORTAGE_BYTES } from '../limits.ts'
import { RefusalReason } from '../schema/index.ts'
import { Refusal } from '../wire/refusal.ts'

export function diskFull(): Refusal {
  return new Refusal(RefusalReason.DISK_FULL, 'its disk is full')
}

/** Knows whether a peer is full, and then makes room a little at a time, so that no more history goes than must. */
export class RoomMaker {
  /** What the last refused upload needed at the least. It is forgotten once that much is free, or an upload succeeds. */
  #shortage: { bytes: number; use: RoomUse } | undefined
  #freeing: Promise<boolean> | undefined

  /** `freeSome` gives up a little of what the peer can best do without, and returns whether it found any. */
  constructor(
    private readonly disk: Disk,
    private readonly freeSome: () => Promise<boolean>,
  ) {}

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
    this.#freeing ??= this.freeSome().finally(() => {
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
