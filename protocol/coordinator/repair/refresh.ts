import type { RefreshOptions, RefreshReport } from '../../api.ts'
import { OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { exists, successor } from '../../records.ts'
import { type ObjectRecord, UploadKind } from '../../schema/index.ts'
import { forEach } from '../../support/waiting.ts'
import { batchOf } from '../body/upload.ts'
import { scan } from '../consensus/scan.ts'
import { refuseSplit } from '../consensus/splits.ts'
import { viewOf } from '../consensus/views.ts'
import type { Context, Operation } from '../context.ts'
import { Transaction, Unneeded, unlessUnneeded } from '../objects/transaction.ts'

/** Gives random slack to every object that lacks it, or with `all`, to every object. */
export async function refresh(context: Context, options: RefreshOptions): Promise<RefreshReport> {
  const { all = false, signal, onProgress } = options
  await context.peers.quorum('ping', {}, 'refresh', signal)
  const keyring = await context.keys.keyring('refresh', signal)
  const operation = { context, keyring, signal }
  const isWanted = (record: ObjectRecord) => exists(record) && (all || !record.freshSlack)
  const report = { objects: 0, refreshed: 0, bytes: 0 }

  await forEach(
    scan(context, { everyOf: context.peers.seats, signal }),
    OBJECTS_IN_FLIGHT,
    async (scanned) => {
      const { record } = await viewOf(operation, scanned)
      if (exists(record)) report.objects++
      if (isWanted(record)) await refuseSplit(context, scanned, signal)
      const refreshed = isWanted(record) && (await refreshObject(operation, record.objectId, isWanted))
      if (!refreshed) return
      report.refreshed++
      report.bytes += keyring.open(refreshed).size
      onProgress?.({ doneBytes: report.bytes })
    },
  )
  return report
}

/**
 * Adds a random codeword of zero data to all n symbols. Content and version stay; the history ends.
 * `isWanted` is asked about the very record that the refresh would follow.
 */
export async function refreshObject(
  operation: Operation,
  objectId: string,
  isWanted: (record: ObjectRecord) => boolean,
): Promise<ObjectRecord | undefined> {
  const { code, layout } = operation.context
  const transaction = new Transaction(operation, objectId, 'refresh')
  const propose = async (base: ObjectRecord, writeId: string): Promise<ObjectRecord> => {
    if (!isWanted(base)) throw new Unneeded()
    const { size } = operation.keyring.open(base)
    const { bodyId } = base
    const upload = await transaction.openUpload({ base, writeId, bodyId, kind: UploadKind.REFRESH })
    function* slack() {
      for (const units of layout.units(size)) {
        transaction.noteProgress()
        yield batchOf(
          units.map((unit) => {
            const zeros = new Uint8Array(layout.width(unit, layout.plaintextBytes(unit, size)))
            return { offset: unit.offset, symbols: code.complete(Array(code.k).fill(zeros), new Map()) }
          }),
        )
      }
    }
    const last = await upload.addAllButLast(slack())
    const holdings = await upload.finish(Promise.resolve(last), base.holdings, layout.symbolLength(size))
    const next = successor(base, writeId)
    return { ...next, holdings, revision: base.revision + 1, freshSlack: true, historyFloor: next.step }
  }
  return transaction.runSwitched(propose).catch(unlessUnneeded)
}
