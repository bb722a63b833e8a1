import { concat } from 'uint8arrays/concat'
import type { Download, GetOptions } from '../../api.ts'
import { DamagedError, NotFoundError } from '../../errors.ts'
import { quoted } from '../../names.ts'
import type { ObjectRecord } from '../../schema/index.ts'
import { BodyCipher } from '../../sealing/body-cipher.ts'
import { defined } from '../../support/defined.ts'
import { extended } from '../../support/extended.ts'
import { orAborted, pipelined } from '../../support/waiting.ts'
import { Transfer } from '../../traffic/transfer.ts'
import { BodyReader } from '../body/body-reader.ts'
import { Faults } from '../body/faults.ts'
import { entryAt } from '../body/layout.ts'
import type { ReadRepair } from '../body/read-repair.ts'
import { SnapshotGone } from '../body/symbol-fetch.ts'
import { TransferWindow } from '../body/transfer-window.ts'
import { checkCounts } from '../checks.ts'
import { acrossTerms, type Context, findShape, wasOvertaken } from '../context.ts'
import { keptVersions, recordOfVersion } from './history.ts'
import { describe, type Found, find, findExisting } from './lookup.ts'
import { takeRecent } from './recent-records.ts'

export async function download(
  context: Context,
  readRepair: ReadRepair,
  name: string,
  options: GetOptions,
): Promise<Download> {
  const { offset, length, version, signal } = options
  checkCounts({ offset, length, version })
  if (version === undefined)
    return downloadOf(context, await findExisting(context, name, options), options, readRepair)
  const keyring = await context.keys.keyring('read', signal)
  const recent = options.strict ? undefined : takeRecent(keyring, keyring.objectId(name), version)
  if (recent) return downloadOf(context, { keyring, record: recent, answered: [] }, options, readRepair)
  const found = await find(context, name, options)
  const record = await recordOfVersion(context, name, found.record, version, signal)
  return downloadOf(context, { ...found, record, unsettled: undefined }, options, readRepair)
}

/** With no restorer, it goes around bad symbols and repairs none. */
export function downloadOf(
  context: Context,
  found: Found,
  options: GetOptions,
  readRepair?: ReadRepair,
): Download {
  const { offset = 0, length = Infinity } = options
  const info = describe(found.keyring, found)
  const [start, end] = [Math.min(offset, info.size), Math.min(offset + length, info.size)]
  const damagedPeers: string[] = []
  const stream = () => chunksIn(context, found, { start, end, damagedPeers, readRepair }, options)
  async function bytes(): Promise<Uint8Array> {
    const chunks: Uint8Array[] = []
    for await (const chunk of stream()) chunks.push(chunk)
    return concat(chunks)
  }
  return extended(info, { damagedPeers, bytes, [Symbol.asyncIterator]: stream })
}

/** It fills `damagedPeers` anew. */
async function* chunksIn(
  context: Context,
  found: Found,
  {
    start,
    end,
    damagedPeers,
    readRepair,
  }: { start: number; end: number; damagedPeers: string[]; readRepair?: ReadRepair },
  { signal, onProgress, reuse }: GetOptions,
): AsyncGenerator<Uint8Array> {
  const { keyring, record } = found
  const { name, size } = keyring.open(record)
  const totalBytes = end - start
  damagedPeers.length = 0
  const small = reuse || totalBytes === 0 ? undefined : await readSmallObject(context, found, signal)
  if (small?.plaintext) {
    yield small.plaintext.subarray(start, end)
    onProgress?.({ doneBytes: totalBytes, totalBytes })
    return
  }

  // The same peers again, so that a bad symbol among theirs is found.
  const answered = small?.answered ?? found.answered
  const met: Faults[] = []
  const track = (shaped: Context) => defined(met[met.push(new Faults(shaped, readRepair !== undefined)) - 1])
  const progress = context.activity.download.track(totalBytes, onProgress)
  let [doneBytes, skippedBytes] = [0, 0]
  try {
    for await (const { chunk, isReused } of readRange(
      context,
      { ...found, answered },
      { start, end, track, signal, reuse },
    )) {
      yield chunk
      doneBytes += chunk.length
      if (isReused) skippedBytes += chunk.length
      progress.report({ doneBytes, totalBytes, ...(skippedBytes > 0 && { skippedBytes }) })
    }
  } catch (error) {
    if (error instanceof SnapshotGone)
      throw new NotFoundError(`version ${record.version} of ${quoted(name)} is no longer kept`)
    if (error instanceof DamagedError) throw new DamagedError(`${quoted(name)} is damaged: ${error.message}`)
    throw error
  } finally {
    progress.end()
    damagedPeers.splice(0, Infinity, ...new Set(met.flatMap(({ names }) => names)))
  }
  const repaired = damagedPeers.length > 0 && readRepair?.repairSoon(record.objectId)
  // The follow-up reads the whole object, which is too much to add to a short read.
  if (totalBytes === size) await repaired
}

/** The quick way to read an object of one stripe. With no plaintext, it has to be read the thorough way. */
async function readSmallObject(context: Context, { keyring, record, answered }: Found, signal?: AbortSignal) {
  const { layout, smallReads, codedIn } = context
  const { size, roots } = keyring.open(record)
  if (size > layout.stripeBytes || record.codedIn !== codedIn) return undefined
  const [stripe, { bodyId }] = [layout.stripe(0), record]
  const length = layout.width(stripe, size)
  if (!smallReads.suits(length, answered)) return undefined
  const small = await orAborted(smallReads.at({ bodyId, length }, answered), signal).catch((error) => {
    // Else the caller would wait for the same silence twice. A peer that holds nothing need not be there.
    const mayYetSucceed = wasOvertaken(context, error) || record.holdings.some(({ length }) => length === 0)
    if (!mayYetSucceed) throw error
    signal?.throwIfAborted()
  })
  if (!small?.ciphertext) return undefined
  const plaintext = new BodyCipher(keyring, bodyId).open(stripe, entryAt(roots, 0), small.ciphertext, size)
  return { plaintext, answered: small.answered }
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
): AsyncGenerator<{ chunk: Uint8Array; isReused: boolean }> {
  let { keyring, record: snapshot } = found
  let context = begun
  for (let position = start; position < end; ) {
    const transfer = new Transfer(end - start)
    try {
      const shaped = findShape(context, snapshot)
      if (!shaped) throw new SnapshotGone()
      const { layout } = shaped
      const prefer = shaped === begun ? found.answered : []
      const reader = new BodyReader(shaped, keyring, snapshot, {
        faults: track(shaped),
        transfer,
        prefer,
        signal,
      })
      const batches = layout.batches(
        Math.floor(position / layout.stripeBytes),
        layout.stripeCount(end),
        reader.batchWidth,
      )
      const roundTripMs = shaped.peers.roundTripMs(shaped.code.r)
      const window = new TransferWindow(layout, shaped.clock, roundTripMs, layout.readAhead(roundTripMs))
      for await (const stripes of pipelined(
        batches,
        () => window.width,
        (units) => reader.stripes(units, reuse),
      )) {
        window.noteArrival()
        for (const plaintext of stripes) {
          signal?.throwIfAborted()
          const skip = position % layout.stripeBytes
          const chunk = plaintext.subarray(skip, skip + end - position)
          position += chunk.length
          yield { chunk, isReused: reader.reused.has(plaintext) }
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
    } finally {
      // A reader that leaves early must not have what was read ahead go on loading the link.
      transfer.isOver = true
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
