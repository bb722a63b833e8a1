import type { PutOptions, RemoveOptions, RemoveResult, WriteResult } from '../../api.ts'
import { packAttributes } from '../../attributes.ts'
import { TooFewPeersError } from '../../errors.ts'
import { exists, movesAfter, successor, withoutBody } from '../../records.ts'
import { type ObjectRecord, RecordState } from '../../schema/index.ts'
import { defined } from '../../support/defined.ts'
import { extended } from '../../support/extended.ts'
import { orAborted } from '../../support/waiting.ts'
import { Transfer } from '../../traffic/transfer.ts'
import { BodyReader } from '../body/body-reader.ts'
import { Faults } from '../body/faults.ts'
import type { ReadRepair } from '../body/read-repair.ts'
import { checkCounts, checkExists, checkLatest, checkVersion } from '../checks.ts'
import { tombstone } from '../consensus/rename-protocol.ts'
import type { Context } from '../context.ts'
import type { Source } from './source.ts'
import { type Staged, Staging } from './staging.ts'
import { type Proposer, Transaction } from './transaction.ts'

/** A patch if `offset` is set, else a put. */
export async function write(
  context: Context,
  readRepair: ReadRepair,
  name: string,
  content: Source,
  options: PutOptions & { offset?: number },
): Promise<WriteResult> {
  const { offset, ifVersion, ifLatest, signal, onProgress, attributes: given, size: expected } = options
  const { peers, clock } = context
  checkCounts({ offset, ifVersion, ifLatest, size: expected })
  const source = { open: () => content.open(), size: content.size ?? expected }
  const packed = packAttributes(given)
  const keyring = await context.keys.keyring('write', signal)
  const objectId = keyring.objectId(name)
  const operation = { context, keyring, signal }
  const newTransaction = () => new Transaction(operation, objectId, 'write', new Transfer(0))
  let transaction = newTransaction()
  const faults = new Faults(context, true)
  const progress = context.activity.upload.track(source.size, onProgress)
  let staged: Staged | undefined

  const propose: Proposer = async (base, writeId) => {
    checkLatest(name, base, ifLatest)
    if (offset !== undefined) checkExists(name, base)
    checkVersion(name, base, ifVersion)
    const { answered: prefer, transfer } = transaction
    const old = exists(base)
      ? new BodyReader(context, keyring, base, { faults, transfer, prefer, signal })
      : undefined
    const init = { transaction, base, writeId, old, source, offset, onProgress: progress.report }
    staged = await new Staging(operation, init).run()
    const { size, roots } = staged
    const record = stagedRecord(context, base, staged, old)
    const attributes = packed ?? (offset === undefined ? undefined : old?.metadata.attributes) ?? ''
    return keyring.seal(record, { name, size, modifiedMs: Math.max(0, clock.now()), roots, attributes })
  }
  const { version } = await transaction
    .runSwitched(propose)
    .catch(async (error) => {
      if (!(error instanceof TooFewPeersError && transaction.metDamage)) throw error
      // The write cannot do without that peer, so its symbol has to come back first.
      await orAborted(readRepair.repairSoon(objectId), signal)
      transaction = newTransaction()
      return transaction.runSwitched(propose)
    })
    .finally(progress.end)

  if (transaction.metDamage || faults.slots.size > 0) void readRepair.repairSoon(objectId)
  const { size, upload } = defined(staged)
  const { bytesSent } = upload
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

/** The record that commits staged content, yet to be sealed. `old` is the body that it updates, if any. */
export function stagedRecord(
  { layout, code, codedIn }: Context,
  base: ObjectRecord,
  { upload, size, holdings }: Staged,
  old?: BodyReader,
): ObjectRecord {
  // New bytes have random slack only if no peer was pinned to zero there.
  const keepsSlack = old && layout.symbolLength(size) <= layout.symbolLength(old.metadata.size)
  return extended(successor(base, upload.init.writeId), {
    state: RecordState.LIVE,
    version: base.version + 1,
    bodyId: upload.init.bodyId,
    revision: old ? base.revision + 1 : 1,
    holdings,
    codedIn,
    moves: movesAfter(base),
    movingTo: undefined,
    movedFrom: undefined,
    freshSlack: keepsSlack ? base.freshSlack : upload.init.slots.length === code.n,
  })
}

export async function remove(
  context: Context,
  name: string,
  { ifVersion, ifLatest, attributes, signal }: RemoveOptions,
): Promise<RemoveResult> {
  checkCounts({ ifVersion, ifLatest })
  const packed = packAttributes(attributes)
  const keyring = await context.keys.keyring('write', signal)
  const operation = { context, keyring, signal }
  const { version } = await new Transaction(operation, keyring.objectId(name)).run((base, writeId) => {
    checkLatest(name, base, ifLatest)
    if (packed === undefined || ifLatest === undefined) checkExists(name, base)
    checkVersion(name, base, ifVersion)
    const next = successor(exists(base) ? base : withoutBody(base), writeId)
    return tombstone(operation, next, RecordState.DELETED, packed)
  })
  return { name, version }
}
