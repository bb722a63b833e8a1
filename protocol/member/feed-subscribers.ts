import type { Link } from '../rpc/link.ts'
import { ignore } from '../support/waiting.ts'

/** The members that wait for this peer's next commit. Each is nudged once, and must then ask again. */
export class FeedSubscribers {
  readonly #waiting = new Set<Link>()

  add(link: Link): void {
    this.#waiting.add(link)
  }

  readonly nudge = (): void => {
    for (const link of this.#waiting) link.ask('nudge', {}, 0).catch(ignore)
    this.#waiting.clear()
  }
}
