import type { Checkpoints } from '../coordinator/body/checkpoints.ts'
import type { Clock, Log } from '../environment.ts'
import { PING_ALL_MS, SWEEP_MS } from '../limits.ts'
import type { ParcelHolder } from '../parcels/holder.ts'
import type { Peer } from '../peer/peer.ts'
import { sleep } from '../support/waiting.ts'
import type { Maintenance } from './maintenance.ts'

interface UpkeepInit {
  heartbeat(): Promise<void>
  heartbeatMs: number
  peer: Peer | undefined
  parcels: ParcelHolder
  checkpoints: Checkpoints
  maintenance: Maintenance
  clock: Clock
  log: Log
  signal: AbortSignal
}

/** Runs each of a member's periodic tasks in a loop of its own, so that a slow one holds up no other, until it stops. */
export async function runUpkeep(init: UpkeepInit): Promise<void> {
  const { heartbeat, heartbeatMs, peer, parcels, checkpoints, maintenance, clock, log, signal } = init
  const repeat = async (what: string, pauseMs: number, task: () => Promise<void>) => {
    for (let wasFailing = false; ; ) {
      await sleep(clock, pauseMs, signal)
      try {
        await task()
        wasFailing = false
      } catch (error) {
        // The error's message could quote an object's name.
        if (!wasFailing && !signal.aborted)
          log.warn({ cause: Object(error).code ?? Object(error).name }, `${what} failed`)
        wasFailing = true
      }
    }
  }
  await Promise.allSettled([
    repeat('heartbeat', heartbeatMs, heartbeat),
    repeat('clearing', PING_ALL_MS, () => maintenance.clearDoubted()),
    repeat('tidying', PING_ALL_MS, async () => {
      while (!signal.aborted && (await peer?.tidy()));
    }),
    repeat('expiry of parcels', PING_ALL_MS, () => parcels.tidy()),
    repeat('expiry of checkpoints', SWEEP_MS, () => checkpoints.expire()),
    repeat('sweep', SWEEP_MS, () => maintenance.sweep()),
    repeat('rebuild', SWEEP_MS, () => maintenance.rebuild()),
    repeat('change of the fleet', SWEEP_MS, () => maintenance.resumeChange()),
    repeat('scheduled scrub', SWEEP_MS, () => maintenance.scrubIfDue()),
  ])
}
