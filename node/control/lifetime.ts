import { once } from 'node:events'

/** Decides when a daemon ends: when it is told to or, unless it is kept, when nobody holds it any more. */
export class Lifetime {
  private readonly ender = new AbortController()
  readonly ended: Promise<unknown> = once(this.ender.signal, 'abort')
  private readonly holders = new Set<object>()
  private kept = false

  get isEnding(): boolean {
    return this.ender.signal.aborted
  }

  get isLasting(): boolean {
    return this.kept
  }

  hold(holder: object): void {
    this.holders.add(holder)
  }

  release(holder: object): void {
    if (this.holders.delete(holder) && this.holders.size === 0 && !this.kept) this.end()
  }

  keep(): void {
    this.kept = true
  }

  end(): void {
    this.ender.abort()
  }
}
