import { FormatError } from '../../protocol/errors.ts'

/** A bounded queue with one reader. */
export class Mailbox<T extends object> {
  private readonly items: T[] = []
  private failure?: { reason: unknown }
  private wake?: () => void

  constructor(private readonly capacity: number) {}

  put(item: T): void {
    if (this.items.length === this.capacity) throw new FormatError('control messages came unasked')
    this.items.push(item)
    this.wake?.()
  }

  /** The reader gets what is queued, and then `reason` is thrown. */
  fail(reason: unknown): void {
    this.failure ??= { reason }
    this.wake?.()
  }

  async take(): Promise<T> {
    for (;;) {
      const item = this.items.shift()
      if (item !== undefined) return item
      if (this.failure) throw this.failure.reason
      await new Promise<void>((resolve) => {
        this.wake = resolve
      })
    }
  }
}
