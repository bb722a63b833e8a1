import { concat } from 'uint8arrays/concat'
import type { Download, GetOptions, ObjectInfo, ReadOptions } from '../api.ts'
import { unpackAttributes } from '../attributes.ts'
import { DamagedError, NotFoundError } from '../errors.ts'
import { quoted } from '../names.ts'
import { exists } from '../records.ts'
import type { ObjectRecord } from '../schema/index.ts'
import type { Keyring } from '../sealing/keyring.ts'
import { defined } from '../support/defined.ts'
import { pipelined } from '../support/waiting.ts'
import { BodyReader } from './body-reader.ts'
import { checkCounts, checkExists } from './checks.ts'
import type { View } from './consensus.ts'
import { acrossTerms, type Context, findShape, wasOvertaken } from './context.ts'
import { Faults } from './faults.ts'
import { Flight } from './flight.ts'
import { SnapshotGone } from './gather.ts'
import { keptVersions, recordOfVersion } from './history.ts'
import { currentView } from './moving.ts'
import { takeRecent } from './recent.ts'
import type { Restorer } from './restorer.ts'

export interface Found extends View {
  keyring: Keyring
}

/** The object's current record, which may be a deletion. */
export async function find(context: Context, name: string, { strict, signal }: ReadOptions): Promise<Found> {
  const keyring = await context.keys.keyring('read', signal)
  const view = await currentView(context, keyring, keyring.objectId(name), signal)
  if (strict) refuseUnsettled(view, quoted(name))
  return { ...view, keyring }
}

export async function findExisting(context: Context, name: string, options: ReadOptions): Promise<Found> {
  const found = await find(context, name, options)
  if (found.unsettled && !exists(found.record)) {
    throw new NotFoundError(
      `no object is called ${quoted(name)}, unless by a write that too few peers are there to settle`,
      {
        cause: found.unsettled,
      },
    )
  }
  checkExists(name, found.record)
  return found
}

export function refuseUnsettled({ unsettled }: View, what: string): void {
  if (!unsettled) return
  unsettled.message = `a write to ${what} is unsettled: ${unsettled.message}`
  throw unsettled
}

export function describe(keyring: Keyring, { record, unsettled }: Omit<View, 'answered'>): ObjectInfo {
  const { name, size, modifiedMs, attributes } = keyring.open(record)
  return {
    name,
    version: record.version,
    size,
    modified: new Date(modifiedMs).toISOString(),
    unsettled: unsettled !== undefined,
    ...unpackAttributes(attributes),
  }
}

export async function download(
  context: Context,
  restorer: Restorer,
  name: string,
  options: GetOptions,
): Promise<Download> {
  const { offset, length, version, signal } = options
  checkCounts({ offset, length, version })
  if (version === undefined)
    return downloadOf(context, await findExisting(context, name, options), options, restorer)
  const keyring = await context.keys.keyring('read', signal)
  const recent = options.strict ? undefined : takeRecent(keyring, keyring.objectId(name), version)
  if (recent) return downloadOf(context, { keyring, record: recent, answered: [] }, options, restorer)
  const found = await find(context, name, options)
  const record = await recordOfVersion(context, name, found.record, version, signal)
  return downloadOf(context, { ...found, record, unsettled: undefined }, options, restorer)
}

/** With no restorer, it goes around bad symbols and repairs none. */
export function downloadOf(
  context: Context,
  found: Found,
  options: GetOptions,
  restorer?: Restorer,
): Download {
  const { offset = 0, length = Infinity, signal, onProgress, reuse } = options
  const { record } = found
  const info = describe(found.keyring, found)
  const { name } = info
  const start = Math.min(offset, info.size)
  const end = Math.min(offset + length, info.size)
  const damagedPeers: string[] = []

  async function* stream(): AsyncGenerator<Uint8Array> {
    const met: Faults[] = []
    const track = (shaped: Context) => defined(met[met.push(new Faults(shaped, restorer !== undefined)) - 1])
    let doneBytes = 0
    try {
      for await (const chunk of readRange(context, found, { start, end, track, signal, reuse })) {
        yield chunk
        doneBytes += chunk.length
        onProgress?.({ doneBytes, totalBytes: end - start })
      }
    } catch (error) {
      if (error instanceof SnapshotGone)
        throw new NotFoundError(`version ${record.version} of ${quoted(name)} is no longer kept`)
      if (error instanceof DamagedError)
        throw new DamagedError(`${quoted(name)} is damaged: ${error.message}`)
      throw error
    } finally {
      damagedPeers.splice(0, Infinity, ...new Set(met.flatMap(({ names }) => names)))
    }
    const restored = damagedPeers.length > 0 && restorer?.restoreSoon(record.objectId)
    // The follow-up reads the whole object, which is too much to add to a short read.
    if (end - start === info.size) await restored
  }

  async function bytes(): Promise<Uint8Array> {
    const chunks: Uint8Array[] = []
    for await (const chunk of stream()) chunks.push(chunk)
    return concat(chunks)
  }

  return { ...info, damagedPeers, bytes, [Symbol.asyncIterator]: stream }
}

/** `track` gives what is to collect the faults among the peers of a shape. */
async function* readRange(
  begun: Context,
  found: Found,
  {
    start,
    end,
    track,
    signal,
    reuse,
  }: { start: number; end: number; track(shaped: Context): Faults } & GetOptions,
): AsyncGenerator<Uint8Array> {
  let { keyring, record: snapshot } = found
  let context = begun
  for (let position = start; position < end; ) {
    try {
      const shaped = findShape(context, snapshot)
      if (!shaped) throw new SnapshotGone()
      const { layout } = shaped
      const prefer = shaped === begun ? found.answered : []
      const reader = new BodyReader(shaped, keyring, snapshot, { faults: track(shaped), prefer, signal })
      const batches = layout.batches(Math.floor(position / layout.stripeBytes), layout.stripeCount(end))
      const roundTripMs = shaped.peers.roundTripMs(shaped.code.r)
      const flight = new Flight(layout, shaped.clock, roundTripMs, layout.readAhead(roundTripMs))
      for await (const stripes of pipelined(
        batches,
        () => flight.width,
        (units) => reader.stripes(units, reuse),
      )) {
        flight.noteArrival()
        for (const plaintext of stripes) {
          signal?.throwIfAborted()
          const skip = position % layout.stripeBytes
          const chunk = plaintext.subarray(skip, skip + end - position)
          position += chunk.length
          yield chunk
        }
      }
    } catch (error) {
      const isGone = error instanceof SnapshotGone
      if (!isGone && !wasOvertaken(context, error)) throw error
      await acrossTerms(context, async (latest) => {
        context = latest
        keyring = await latest.keys.keyring('read', signal)
        if (isGone) snapshot = await sameContent(latest, snapshot, signal)
      })
    }
  }
}

/** A refresh or a switch replaces the symbols and keeps the content, so a read can go on with the new ones. */
async function sameContent(
  context: Context,
  snapshot: ObjectRecord,
  signal?: AbortSignal,
): Promise<ObjectRecord> {
  const { record: current } = await context.consensus.read(snapshot.objectId, signal)
  const kept = current.version === snapshot.version ? [current] : await keptVersions(context, current, signal)
  const record = kept.find(({ version }) => version === snapshot.version)
  if (!record || record.revision <= snapshot.revision) throw new SnapshotGone()
  return record
}
