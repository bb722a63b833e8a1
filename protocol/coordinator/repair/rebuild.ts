import type { ScrubOptions } from '../../api.ts'
import { OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { forEach } from '../../support/waiting.ts'
import { hasCorruptCopy, intactSeats, intactStates, scan } from '../consensus/scan.ts'
import type { Context } from '../context.ts'
import { RecordRebuild } from './rebuild-records.ts'

/** Copies every record to a peer that was wiped or rolled back. It votes once the result is finished. */
export async function rebuildRecords(
  context: Context,
  slot: number,
  { force, signal }: ScrubOptions,
): Promise<RecordRebuild> {
  const recordRebuild = await RecordRebuild.begin(context, slot, signal)
  await forEach(
    scan(context, { everyOf: recordRebuild.witnesses, withConfigurations: true, signal }),
    4 * OBJECTS_IN_FLIGHT,
    async (scanned) => {
      const states = intactStates(scanned)
      // With too few intact copies, the newest write may be in none of them.
      if (!context.peers.canRead(intactSeats(scanned))) {
        try {
          return await recordRebuild.copy(scanned.objectId, signal)
        } catch (error) {
          if (!force || !hasCorruptCopy(scanned)) throw error
        }
      }
      if (states.length > 0) await recordRebuild.give(scanned.objectId, states)
    },
  )
  return recordRebuild
}

/** Lets rolled-back peers vote with what they hold, when there is nobody left to rebuild them from. */
export async function trustAsIs(
  { peers, clock }: Context,
  slots: number[],
  signal?: AbortSignal,
): Promise<void> {
  const pings = await peers.poll('ping', {}, slots).all(signal)
  for (const [slot, { runId, generation }] of pings.answers)
    await peers.ask(slot, 'reinstate', {
      runId,
      generation: Math.max(Math.floor(clock.now()), generation) + 1,
      done: true,
    })
}
