import type { OperationOptions, RefreshReport } from '../../api.ts'
import { OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { exists, successor } from '../../records.ts'
import { type ObjectRecord, UploadKind } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { forEach } from '../../support/waiting.ts'
import { batchOf } from '../body/upload.ts'
import { scan } from '../consensus/scan.ts'
import { viewOf } from '../consensus/views.ts'
import type { Context } from '../context.ts'
import { Transaction, Unneeded, unlessUnneeded } from '../objects/transaction.ts'

/** Gives every object that lacks it random slack, or with `all`, every object. */
export async function refresh(
  context: Context,
  options: OperationOptions & { all?: boolean },
): Promise<RefreshReport> {
  const { all = false, signal, onProgress } = options
  await context.peers.quorum('ping', {}, 'refresh', signal)
  const keyring = await context.keys.keyring('refresh', signal)
  const isWanted = (record: ObjectRecord) => exists(record) && (all || !record.freshSlack)
  const report = { objects: 0, refreshed: 0, bytes: 0 }

  await forEach(scan(context, { signal }), OBJECTS_IN_FLIGHT, async (scanned) => {
    const { record } = await viewOf(context, keyring, scanned, signal)
    if (exists(record)) report.objects++
    const refreshed =
      isWanted(record) && (await refreshObject(context, keyring, record.objectId, isWanted, signal))
    if (!refreshed) return
    report.refreshed++
    report.bytes += keyring.open(refreshed).size
    onProgress?.({ doneBytes: report.bytes })
  })
  return report
}

/**
 * Adds a random codeword of zero data to all n symbols. Content and version stay; the history ends.
 * `isWanted` is asked about the very record that the refresh would follow.
 */
export async function refreshObject(
  context: Context,
  keyring: Keyring,
  objectId: string,
  isWanted: (record: ObjectRecord) => boolean,
  signal?: AbortSignal,
): Promise<ObjectRecord | undefined> {
  const { code, layout } = context
  const transaction = new Transaction(context, keyring, objectId, 'refresh', signal)
  const propose = async (base: ObjectRecord, writeId: string): Promise<ObjectRecord> => {
    if (!isWanted(base)) throw new Unneeded()
    const { size } = keyring.open(base)
    const upload = await transaction.openUpload({
      base,
      writeId,
      bodyId: base.bodyId,
      kind: UploadKind.REFRESH,
    })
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
