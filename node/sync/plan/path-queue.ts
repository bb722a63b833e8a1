/** First in, first out, each path once. */
export class PathQueue {
  readonly #paths = new Set<string>()
  /** Kept, because a new iterator would walk past every place that has been emptied. */
  #next = this.#paths.values()

  get size(): number {
    return this.#paths.size
  }

  add(path: string): void {
    if (this.#paths.size === 0) this.#next = this.#paths.values()
    this.#paths.add(path)
  }

  take(): string | undefined {
    const { value: path } = this.#next.next()
    if (path !== undefined) this.#paths.delete(path)
    return path
  }

  clear(): void {
    this.#paths.clear()
  }
}
