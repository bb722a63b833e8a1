import type { FeedEntry, FeedOptions, FeedPage } from '../../api.ts'
import { unpackAttributes } from '../../attributes.ts'
import { InvalidInputError } from '../../errors.ts'
import { MAX_FEED_WAIT_MS, MIN_HEDGE_MS } from '../../limits.ts'
import { exists, isConfigurationId } from '../../records.ts'
import { Poll } from '../../rpc/poll.ts'
import type { FeedReply, ObjectRecord } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import type { Notifier } from '../../support/notifier.ts'
import { checkCounts } from '../checks.ts'
import type { Context } from '../context.ts'
import { describe } from '../objects/lookup.ts'
import { noteRecent } from '../objects/recent-records.ts'

/** Each peer's own cursor, by its name. Those that answered last come first. */
export type Cursors = ReadonlyMap<string, string>

export async function changes(context: Context, commits: Notifier, options: FeedOptions): Promise<FeedPage> {
  const { clock } = context
  const { waitMs = 0, signal } = options
  checkCounts({ waitMs })
  const deadlineMs = clock.elapsed() + Math.min(waitMs, MAX_FEED_WAIT_MS)
  const keyring = await context.keys.keyring('read', signal)
  for (let cursors = parseCursor(options.cursor); ; ) {
    const { count } = commits
    const ask = (seat: number, cursor: string) =>
      context.peers.ask(seat, 'feed', { cursor, watch: waitMs > 0, committedOnly: true })
    const round = await pullFeeds(context, cursors, ask, signal)
    cursors = round.cursors

    const newest = new Map<string, { record: ObjectRecord; entry: FeedEntry }>()
    for (const { objectId, state } of round.objects) {
      const shown = state?.committed
      if (shown?.objectId !== objectId || shown.version <= (newest.get(objectId)?.record.version ?? 0))
        continue
      // Copy the sealed bytes. They are a view of the whole page, which a cached record would keep in memory.
      const record = { ...shown, sealed: Buffer.from(shown.sealed) }
      if (isSealed(keyring, record)) newest.set(objectId, { record, entry: entryOf(keyring, record) })
    }
    const leftMs = deadlineMs - clock.elapsed()
    if (newest.size > 0 || !round.isComplete || leftMs <= 0) {
      for (const { record } of newest.values()) if (exists(record)) noteRecent(keyring, record)
      const entries = [...newest.values()].map(({ entry }) => entry)
      return { entries, cursor: JSON.stringify([...cursors]), complete: round.isComplete }
    }
    await commits.after(count, clock, leftMs, signal)
  }
}

/** One page from each of r peers. It prefers those with a cursor, since others begin by listing every object. */
export async function pullFeeds(
  { peers, clock }: Context,
  cursors: Cursors,
  ask: (seat: number, cursor: string) => Promise<FeedReply>,
  signal?: AbortSignal,
) {
  const followed = [...cursors.keys()].flatMap((name) =>
    peers.seats.filter((seat) => peers.name(seat) === name),
  )
  const order = peers.preferring(
    followed.filter((seat) => peers.isResponsive(seat)),
    peers.seats,
  )
  const poll = await peers.fromNewestIncarnations(async () => {
    const asked = new Poll(
      order,
      (seat) => ask(seat, cursors.get(peers.name(seat)) ?? ''),
      clock,
      peers.isLate,
    )
    if (!(await asked.hedged(peers.canRead, 4 * MIN_HEDGE_MS, signal)))
      throw peers.shortage(asked.refusals, 'read')
    return asked
  })

  const next = new Map([...poll.answers].map(([seat, { cursor }]) => [peers.name(seat), cursor]))
  for (const name of followed.map((seat) => peers.name(seat)))
    next.set(name, next.get(name) ?? cursors.get(name) ?? '')
  const pages = [...poll.answers.values()]
  return {
    cursors: next,
    objects: pages.flatMap(({ objects }) => objects).filter(({ objectId }) => !isConfigurationId(objectId)),
    isComplete: pages.every(({ more }) => !more),
  }
}

/** Folder sync deletes a local file when the feed shows a deletion, so a record that a peer forged must not pass. */
function isSealed(keyring: Keyring, record: ObjectRecord): boolean {
  try {
    keyring.open(record)
    return true
  } catch {
    return false
  }
}

function entryOf(keyring: Keyring, record: ObjectRecord): FeedEntry {
  const { objectId: id, version, bodyId } = record
  return exists(record)
    ? { id, version, object: { bodyId, ...describe(keyring, { record }) } }
    : { id, version, ...unpackAttributes(keyring.open(record).attributes) }
}

function parseCursor(cursor = '[]'): Cursors {
  try {
    const cursors = new Map<string, string>(JSON.parse(cursor))
    if ([...cursors.values()].every((value) => typeof value === 'string' && value.length < 128))
      return cursors
  } catch {}
  throw new InvalidInputError('the cursor is not one that this feed gave')
}
