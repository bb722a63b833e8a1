import { pipe } from 'it-pipe'
import type { ChangeOptions, PutOptions, RemoveResult, WriteResult } from '../api.ts'
import { packAttributes } from '../attributes.ts'
import { InvalidInputError, TooFewPeersError } from '../errors.ts'
import { MAX_OBJECT_BYTES } from '../limits.ts'
import { exists, movesAfter, successor } from '../records.ts'
import { type ObjectRecord, RecordState, UploadKind } from '../schema/index.ts'
import { BodyCipher } from '../sealing/body-cipher.ts'
import { rechunk } from '../support/bytes.ts'
import { defined } from '../support/defined.ts'
import { extended } from '../support/extended.ts'
import { randomId } from '../support/ids.ts'
import { orAborted } from '../support/waiting.ts'
import { BodyReader } from './body-reader.ts'
import { BodyWriter } from './body-writer.ts'
import { Change, type Proposer } from './change.ts'
import { checkCounts, checkExists, checkVersion } from './checks.ts'
import type { Context } from './context.ts'
import { chunksOf, firstPatchedStripe, type Source, widened } from './edits.ts'
import { Faults } from './faults.ts'
import { tombstone } from './moving.ts'
import type { Restorer } from './restorer.ts'

/** A patch if `offset` is set, else a put. */
export async function write(
  context: Context,
  restorer: Restorer,
  name: string,
  source: Source,
  { offset, ifVersion, signal, onProgress, attributes: given }: PutOptions & { offset?: number },
): Promise<WriteResult> {
  const { layout, code, peers, clock } = context
  checkCounts({ offset, ifVersion })
  const packed = given === undefined ? undefined : packAttributes(given)
  const keyring = await context.keys.keyring('write', signal)
  const objectId = keyring.objectId(name)
  const newChange = () => new Change(context, keyring, objectId, 'write', signal)
  let change = newChange()
  const faults = new Faults(context, true)
  let staged: { size: number; bytesSent: ReadonlyMap<number, number> } | undefined

  const propose: Proposer = async (base, writeId) => {
    if (offset !== undefined) checkExists(name, base)
    checkVersion(name, base, ifVersion)
    const old = exists(base)
      ? new BodyReader(context, keyring, base, { faults, prefer: change.answered, signal })
      : undefined
    const patch = old && offset !== undefined ? { old, offset } : undefined
    let stripeIndex = patch ? firstPatchedStripe(layout, patch.old, patch.offset) : 0

    const bodyId = old ? base.bodyId : randomId(context.random)
    const upload = await change.openUpload({
      base,
      writeId,
      bodyId,
      kind: old ? UploadKind.UPDATE : UploadKind.CREATE,
    })
    const writer = new BodyWriter(context, old?.cipher ?? new BodyCipher(keyring, bodyId), old, upload)
    const stripes = pipe(
      chunksOf(source, (doneBytes) => onProgress?.({ doneBytes, totalBytes: source.size }), signal),
      (chunks) => (patch ? widened(chunks, layout, patch.old, patch.offset) : chunks),
      (chunks) => rechunk(chunks, layout.stripeBytes),
    )
    let size = patch?.old.metadata.size ?? 0
    for await (const plaintext of stripes) {
      size = Math.max(size, stripeIndex * layout.stripeBytes + plaintext.length)
      if (size > MAX_OBJECT_BYTES)
        throw new InvalidInputError(`an object holds at most ${MAX_OBJECT_BYTES} bytes`)
      await writer.write(stripeIndex++, plaintext)
      change.noteProgress()
    }
    const { roots, holdings } = await writer.finish(size)
    staged = { size, bytesSent: upload.bytesSent }

    // New bytes have random slack only if no peer was pinned to zero there.
    const keepsSlack = old && layout.symbolLength(size) <= layout.symbolLength(old.metadata.size)
    const record: ObjectRecord = extended(successor(base, writeId), {
      state: RecordState.LIVE,
      version: base.version + 1,
      bodyId,
      revision: old ? base.revision + 1 : 1,
      holdings,
      epoch: context.codedIn,
      moves: movesAfter(base),
      movingTo: undefined,
      movedFrom: undefined,
      freshSlack: keepsSlack ? base.freshSlack : upload.init.slots.length === code.n,
    })
    const attributes = packed ?? patch?.old.metadata.attributes ?? ''
    return keyring.seal(record, {
      name,
      size,
      modifiedMs: Math.max(0, clock.now()),
      roots,
      destination: '',
      attributes,
    })
  }
  const { version } = await change.runSwitched(propose).catch(async (error) => {
    if (!(error instanceof TooFewPeersError && change.metDamage)) throw error
    // The write cannot do without that peer, so its symbol has to come back first.
    await orAborted(restorer.restoreSoon(objectId), signal)
    change = newChange()
    return change.runSwitched(propose)
  })

  if (change.metDamage || faults.slots.size > 0) void restorer.restoreSoon(objectId)
  const { size, bytesSent } = defined(staged)
  const bySlot = [...bytesSent].sort(([a], [b]) => a - b)
  return {
    name,
    version,
    size,
    peersWritten: peers.names(bytesSent.keys()),
    bytesSent: bySlot.reduce((sum, [, bytes]) => sum + bytes, 0),
    bytesSentTo: Object.fromEntries(bySlot.map(([slot, bytes]) => [peers.name(slot), bytes])),
  }
}

export async function remove(
  context: Context,
  name: string,
  { ifVersion, signal }: ChangeOptions,
): Promise<RemoveResult> {
  checkCounts({ ifVersion })
  const keyring = await context.keys.keyring('write', signal)
  const { version } = await new Change(context, keyring, keyring.objectId(name), 'write', signal).run(
    (base, writeId) => {
      checkExists(name, base)
      checkVersion(name, base, ifVersion)
      return tombstone(context, keyring, successor(base, writeId), RecordState.DELETED)
    },
  )
  return { name, version }
}
