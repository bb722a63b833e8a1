import { acrossTerms, type Context } from '../coordinator/context.ts'
import { keptVersions } from '../coordinator/objects/history.ts'
import { Clearing } from '../coordinator/repair/clearing.ts'
import { refreshObject } from '../coordinator/repair/refresh.ts'
import { Scrub } from '../coordinator/repair/scrub.ts'
import { catchUp, sweep } from '../coordinator/repair/sweep.ts'
import type { Disk } from '../environment.ts'
import type { Chain } from '../fleet/chain.ts'
import type { FleetChanges } from '../fleet/fleet.ts'
import { CATCH_UP_MS, PING_ALL_MS, SCRUB_DUTY, SWEEP_MS } from '../limits.ts'
import type { ObjectRecord } from '../schema/index.ts'
import type { Keyring } from '../sealing/keyring.ts'
import { wholeMs } from '../support/ids.ts'
import { ignore, sleep } from '../support/waiting.ts'
import type { Tables } from '../tables/tables.ts'
import type { Presence } from './presence.ts'

interface MaintenanceInit {
  ownId: string
  chain: Chain
  latest(): Context
  fleet: FleetChanges
  presence: Presence
  disk: Disk
  tables: Tables
  /** Infinity turns the scheduled scrub off. */
  scrubEveryMs: number
  signal: AbortSignal
}

/** The store's background work, done by the first reachable member that may write. Two at once do no harm. */
export class Maintenance {
  #caughtUp = { returns: 0, atMs: -Infinity }
  #rebuiltMs = -Infinity
  #clearing: Promise<void> | undefined
  #failedClearing: { returns: number; atMs: number; pauseMs: number } | undefined

  constructor(private readonly init: MaintenanceInit) {}

  async sweep(): Promise<void> {
    const { presence, signal } = this.init
    const context = this.init.latest()
    if (!presence.leadsMaintenance) return
    await sweep(context, signal)

    const now = { returns: presence.returns, atMs: context.clock.elapsed() }
    if (now.returns === this.#caughtUp.returns || now.atMs - this.#caughtUp.atMs < CATCH_UP_MS) return
    const splits = await catchUp(context, signal)
    this.#caughtUp = now
    if (splits > 0) await this.#report(new Scrub(context, { repair: true, signal }), 'mending of splits')
  }

  async resumeChange(): Promise<void> {
    const { fleet, presence, signal } = this.init
    if (presence.leadsMaintenance) await fleet.resume(signal)
  }

  /** Not left to the leader alone: there is none without a quorum, and a node may run for just one command. */
  async clearDoubted(): Promise<void> {
    const { ownId, chain, presence } = this.init
    const isNeeded = presence.leadsMaintenance || presence.isDoubted || !presence.hasWriteQuorum
    if (!isNeeded || !chain.trusts(ownId)) return
    this.#clearing ??= this.#clearUnlessFailing().finally(() => {
      this.#clearing = undefined
    })
    await this.#clearing
  }

  /** A clearing reads every record, so one that keeps failing is tried ever more seldom, until a peer comes back. */
  async #clearUnlessFailing(): Promise<void> {
    const { presence, signal } = this.init
    const context = this.init.latest()
    const { returns } = presence
    const last = this.#failedClearing?.returns === returns ? this.#failedClearing : undefined
    if (last && context.clock.elapsed() < last.atMs + last.pauseMs) return
    let isDone = false
    try {
      isDone = await Clearing.run(context, presence.pings, { signal })
    } finally {
      const pauseMs = Math.min(2 * (last?.pauseMs ?? PING_ALL_MS / 4), CATCH_UP_MS)
      this.#failedClearing = isDone ? undefined : { returns, atMs: context.clock.elapsed(), pauseMs }
    }
  }

  /** A repairing scrub is also how a peer is rebuilt. */
  async rebuild(): Promise<void> {
    const { presence, signal } = this.init
    const context = this.init.latest()
    const isDue = context.clock.elapsed() - this.#rebuiltMs >= CATCH_UP_MS
    if (!presence.leadsMaintenance || !presence.someoneNeedsRebuild || !isDue) return
    try {
      await acrossTerms(context.latest, (latest) =>
        this.#report(new Scrub(latest, { repair: true, signal }), 'rebuild'),
      )
    } finally {
      this.#rebuiltMs = context.clock.elapsed()
    }
  }

  async scrubIfDue(): Promise<void> {
    const { presence, tables, scrubEveryMs, signal } = this.init
    const context = this.init.latest()
    const { clock } = context
    const schedule = tables.schedules.intact('scrub')
    if (!schedule) return this.#noteScrub(clock.now(), '')
    if (!presence.leadsMaintenance || Math.abs(clock.now() - schedule.finishedMs) < scrubEveryMs) return

    let restedMs = clock.elapsed()
    let notedMs = restedMs
    const scrub = new Scrub(context, {
      repair: true,
      signal,
      after: schedule.reachedObjectId,
      pace: async () => {
        await sleep(clock, (clock.elapsed() - restedMs) * (1 / SCRUB_DUTY - 1), signal)
        restedMs = clock.elapsed()
      },
      // Save how far the scrub has got, because a laptop is seldom on for a whole one.
      onChecked: async (objectId) => {
        if (clock.elapsed() - notedMs < SWEEP_MS) return
        notedMs = clock.elapsed()
        await this.#noteScrub(schedule.finishedMs, objectId)
      },
      onWhole: (keyring, record) => this.#refreshIfFree(keyring, record).catch(ignore),
    })
    await this.#report(scrub, 'scheduled scrub')
    await this.#noteScrub(clock.now(), '')
  }

  #noteScrub(finishedMs: number, reachedObjectId: string): Promise<void> {
    const { disk, tables } = this.init
    return disk.commit([tables.schedules.put('scrub', { finishedMs: wholeMs(finishedMs), reachedObjectId })])
  }

  async #report(scrub: Scrub, what: string): Promise<void> {
    const { objects, peers, unreadable, splits, healthy } = await scrub.run()
    const { log } = this.init.latest()
    log[healthy ? 'info' : 'error'](
      { objects, peers, unreadable: unreadable.length, splits: splits?.length },
      `${what} finished`,
    )
  }

  /** A refresh ends an object's history, so maintenance refreshes only objects that have none. */
  async #refreshIfFree(keyring: Keyring, record: ObjectRecord): Promise<void> {
    const { presence, signal } = this.init
    const context = this.init.latest()
    // A renamed body's history stays with its old name.
    if (record.freshSlack || record.movedFrom || context.former || !presence.allPeersVote) return
    if ((await keptVersions(context, record, signal)).length > 1) return
    await refreshObject({ context, keyring, signal }, record.objectId, ({ step }) => step === record.step)
  }
}
