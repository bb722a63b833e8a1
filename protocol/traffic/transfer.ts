const SMALLEST_CLASS_BYTES = 4096
const CLASS_FACTOR = 4

let begun = 0

/** The bulk bytes of one operation, as the scheduler ranks them: smaller classes first, and in turn within a class. */
export class Transfer {
  /** Lower for an older one. */
  readonly order = begun++
  sentPieces = 0
  /** Set by its owner when what still waits is no longer wanted. */
  isOver = false
  #waitingJobs = 0
  #onAllSent: (() => void) | undefined
  #queuedBytes: Map<object, number> | undefined

  /** `bytes` are of content. Background work gives no size, and so ranks after all that a user waits for. */
  constructor(public bytes = Infinity) {}

  get sizeClass(): number {
    return Math.max(0, Math.ceil(Math.log2(this.bytes / SMALLEST_CLASS_BYTES) / Math.log2(CLASS_FACTOR)))
  }

  /** For a transfer whose size is not known in advance. */
  growTo(bytes: number): void {
    this.bytes = Math.max(this.bytes, bytes)
  }

  /** Whether any of its requests waits for the link. */
  get isWaiting(): boolean {
    return this.#waitingJobs > 0
  }

  /** Resolves once no request waits. Call it only while `isWaiting`, and from one caller at a time. */
  untilAllSent(): Promise<void> {
    return new Promise((resolve) => {
      this.#onAllSent = resolve
    })
  }

  noteDequeued(): void {
    if (--this.#waitingJobs > 0) return
    this.#onAllSent?.()
    this.#onAllSent = undefined
  }

  /** Notes a job with so many bytes for one path, and gives how many came before them. */
  noteQueued(path: object, bytes: number): number {
    this.#waitingJobs++
    this.#queuedBytes ??= new Map()
    const before = this.#queuedBytes.get(path) ?? 0
    this.#queuedBytes.set(path, before + bytes)
    return before
  }
}
