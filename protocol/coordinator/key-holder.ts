import type { Configuration } from '../configuration.ts'
import type { Clock, Random } from '../environment.ts'
import { DamagedError } from '../errors.ts'
import { FORGET_KEY_MS } from '../limits.ts'
import { Keyring } from '../sealing/keyring.ts'
import { combineShares } from '../sealing/shares.ts'
import { orAborted } from '../support/waiting.ts'
import type { Purpose, Quorum } from './consensus/quorum.ts'

/** Puts the store key together from r peers' shares, and keeps it while a read quorum is about. */
export class KeyHolder {
  #keyring: Keyring | undefined
  readonly #fetches = new Map<Purpose, Promise<Keyring>>()
  #quorumAt = { elapsedMs: 0, wallMs: 0 }

  constructor(
    private readonly configuration: Configuration,
    private readonly peers: Quorum,
    private readonly clock: Clock,
    private readonly random: Random,
  ) {}

  /** `purpose` only words the error. */
  async keyring(purpose: Purpose, signal?: AbortSignal): Promise<Keyring> {
    signal?.throwIfAborted()
    if (this.#keyring) return this.#keyring
    const fetch =
      this.#fetches.get(purpose) ?? this.#fetch(purpose).finally(() => this.#fetches.delete(purpose))
    this.#fetches.set(purpose, fetch)
    return orAborted(fetch, signal)
  }

  /** Both clocks count, because the steady one may stand still while a laptop sleeps. */
  noteQuorum(isThere: boolean): void {
    const now = { elapsedMs: this.clock.elapsed(), wallMs: this.clock.now() }
    const awayMs = Math.max(now.elapsedMs - this.#quorumAt.elapsedMs, now.wallMs - this.#quorumAt.wallMs)
    if (isThere) this.#quorumAt = now
    else if (awayMs > FORGET_KEY_MS) this.forget()
  }

  forget(): void {
    this.#keyring = undefined
  }

  async #fetch(purpose: Purpose): Promise<Keyring> {
    const { code, key } = this.configuration
    const poll = this.peers.poll('share', {}, this.peers.slots).askAll()
    if (!(await poll.atLeast(code.r))) throw this.peers.shortage(poll.refusals, purpose)
    do {
      const shares = new Map([...poll.answers].map(([slot, { share }]) => [slot, share]))
      const storeKey = combineShares(code, shares, key.check)
      if (!storeKey) continue
      this.#keyring = Keyring.from(storeKey, key.earlier, this.random)
      this.noteQuorum(true)
      return this.#keyring
    } while (await poll.atLeast(poll.answers.size + 1))
    throw new DamagedError(
      `the key shares of ${this.peers.names(poll.answers.keys()).join(', ')} do not fit together`,
    )
  }
}
