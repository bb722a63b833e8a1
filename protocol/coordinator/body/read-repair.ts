import { MAX_BACKGROUND_REPAIRS } from '../../limits.ts'
import { exists } from '../../records.ts'
import { Locks } from '../../support/locks.ts'
import type { Background } from '../../support/waiting.ts'
import { type Context, shapedFor } from '../context.ts'
import { Faults } from './faults.ts'
import { verifyBody } from './verify.ts'

/** Checks and repairs a whole object after a read or write has met a bad symbol in a part of it. One object at a time. */
export class ReadRepair {
  readonly #queued = new Map<string, Promise<void>>()
  readonly #turns = new Locks()

  constructor(
    private readonly latest: () => Context,
    private readonly background: Background,
  ) {}

  /** Never rejects. What it cannot do, or has no room for, is left to the next scrub. */
  async repairSoon(objectId: string): Promise<void> {
    if (this.#queued.size >= MAX_BACKGROUND_REPAIRS) return
    const job = this.#queued.get(objectId) ?? this.#turns.run('', () => this.#repair(objectId))
    this.#queued.set(objectId, job)
    await this.background.track(job)
  }

  async #repair(objectId: string): Promise<void> {
    let faults: Faults | undefined
    try {
      const context = this.latest()
      const keyring = await context.keys.keyring('read')
      const { record } = await context.consensus.read(objectId)
      if (!exists(record)) return
      faults = new Faults(shapedFor(context, record), true)
      await verifyBody(keyring, record, { faults })
      if (faults.unrepaired.size > 0) throw new Error('a peer refused its repair')
    } catch {
      faults?.context.log.warn({ objectId, peers: faults.names }, 'could not repair an object')
    } finally {
      this.#queued.delete(objectId)
    }
  }
}
