import { MIN_HEDGE_MS } from '../../limits.ts'
import { isConfigurationId, type MergedState, mergeStates } from '../../records.ts'
import type { Poll } from '../../rpc/poll.ts'
import type { ListReply, ListRequest, ObjectRecord, ObjectState } from '../../schema/index.ts'
import type { Refusal } from '../../wire/refusal.ts'
import type { Context } from '../context.ts'

/** One object, as the peers that were asked have it. */
export interface Scanned {
  objectId: string
  /** By seat. Empty for a peer that has never heard of the object; undefined for a corrupt copy. */
  states: Map<number, ObjectState | undefined>
}

interface ScanOptions {
  /** Hear all of these seats that answer, not just the first r peers. */
  everyOf?: number[]
  /** Whether these seats are enough for a page. The default is a read quorum. */
  suffice?: (seats: number[]) => boolean
  /** Doubted peers answer too. */
  asWitness?: boolean
  /** With `everyOf`: told of each seat that gave no page. */
  onRefusal?: (seat: number, refusal: Refusal) => void
  /** Leave out the ids up to this one. */
  after?: string
  /** Include the records that decide configurations. Only a change of the fleet may settle those. */
  withConfigurations?: boolean
  signal?: AbortSignal
}

/** Every object that r peers know of, deleted ones too, a page at a time in the order of the ids. */
export async function* scan(
  { peers }: Context,
  {
    everyOf,
    suffice = peers.canRead,
    asWitness,
    onRefusal,
    after = '',
    withConfigurations,
    signal,
  }: ScanOptions,
): AsyncGenerator<Scanned> {
  let order = everyOf ?? peers.preferring([], peers.seats)
  for (let afterObjectId: string | undefined = after; afterObjectId !== undefined; ) {
    const question: ListRequest = { afterObjectId, asWitness }
    const poll: Poll<ListReply> = await peers.fromNewestIncarnations(async () => {
      const asked = peers.poll('list', question, order)
      if (everyOf) await asked.all(signal)
      if (!(await asked.hedged(suffice, 2 * MIN_HEDGE_MS, signal)))
        throw peers.shortage(asked.refusals, 'read')
      return asked
    })
    for (const [seat, refusal] of poll.refusals) onRefusal?.(seat, refusal)
    const pages = new Map(poll.answers)
    if (!everyOf) order = peers.preferring(pages.keys(), peers.seats)

    // Stop at the end of the shortest page, because later ids have not been heard from every peer.
    const ends = [...pages.values()].flatMap(({ objects, more }) =>
      more ? (objects.at(-1)?.objectId ?? []) : [],
    )
    const lastId: string | undefined = ends.sort()[0]
    const byId = new Map<string, Scanned['states']>()
    for (const [seat, { objects }] of pages) {
      for (const { objectId, state } of objects) {
        if (objectId <= afterObjectId || (lastId !== undefined && objectId > lastId)) continue
        if (isConfigurationId(objectId) && !withConfigurations) continue
        const states: Scanned['states'] =
          byId.get(objectId) ?? new Map([...pages.keys()].map((heard) => [heard, {}]))
        byId.set(objectId, states.set(seat, state))
      }
    }
    for (const [objectId, states] of [...byId].sort(([a], [b]) => (a < b ? -1 : 1)))
      yield { objectId, states }
    afterObjectId = lastId !== undefined && lastId > afterObjectId ? lastId : undefined
  }
}

/** Whether r peers gave an intact copy. With fewer, the newest record may be in none of them. */
export function hasIntactQuorum({ peers }: Context, { states }: Scanned): boolean {
  return peers.canRead([...states].flatMap(([seat, state]) => (state ? [seat] : [])))
}

export function hasCorruptCopy({ states }: Scanned): boolean {
  return [...states.values()].includes(undefined)
}

/** What the intact copies add up to. */
export function mergedState({ objectId, states }: Scanned): MergedState {
  return mergeStates(objectId, states.values())
}

/** The peers that were heard and have not yet learnt `record`. */
export function seatsBehind({ states }: Scanned, record: ObjectRecord): number[] {
  return [...states].flatMap(([seat, state]) =>
    state && (state.committed?.step ?? 0) < record.step ? [seat] : [],
  )
}
