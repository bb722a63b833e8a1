import type { MoveOptions, MoveResult } from '../../api.ts'
import { packAttributes } from '../../attributes.ts'
import { BusyError, InvalidInputError } from '../../errors.ts'
import { MAX_SEALED_BYTES, MAX_WRITE_ATTEMPTS } from '../../limits.ts'
import { quoted } from '../../names.ts'
import { successor } from '../../records.ts'
import { type ObjectRecord, RecordState } from '../../schema/index.ts'
import { checkCounts, checkExists, checkLatest, checkVersion } from '../checks.ts'
import { outcomeUnknown } from '../consensus/consensus.ts'
import { frozen, thaw } from '../consensus/rename-protocol.ts'
import { currentView } from '../consensus/views.ts'
import { acrossTerms, type Context } from '../context.ts'
import { Transaction } from './transaction.ts'

/** Gives an object another name, which must be free. No content moves. */
export async function rename(
  context: Context,
  from: string,
  to: string,
  { ifVersion, ifLatest, ifTargetLatest, attributes, leavingAttributes, signal }: MoveOptions,
): Promise<MoveResult> {
  checkCounts({ ifVersion, ifLatest, ifTargetLatest })
  const intent = {
    destination: to,
    arrivingAttributes: packAttributes(attributes),
    leavingAttributes: packAttributes(leavingAttributes),
  }
  if (from === to) throw new InvalidInputError(`${quoted(from)} is both the old name and the new`)
  const keyring = await context.keys.keyring('write', signal)
  const operation = { context, keyring, signal }
  const readTarget = async () => {
    const target = await currentView(operation, keyring.objectId(to))
    if (target.unsettled) throw target.unsettled
    checkLatest(to, target.record, ifTargetLatest)
    return target
  }

  for (let attempt = 0; attempt < MAX_WRITE_ATTEMPTS; attempt++) {
    let version = 0
    const old = await new Transaction(operation, keyring.objectId(from)).run(async (base, writeId) => {
      checkLatest(from, base, ifLatest)
      // A failed condition on either name is reported before a missing object is.
      const checkedTarget = ifTargetLatest === undefined ? undefined : await readTarget()
      checkExists(from, base)
      checkVersion(from, base, ifVersion)
      const target = checkedTarget ?? (await readTarget())
      checkVersion(to, target.record, 0)
      version = target.record.version + 1
      const record = frozen(keyring, successor(base, writeId), intent, target.record)
      if (record.sealed.length > MAX_SEALED_BYTES)
        throw new InvalidInputError(
          `the names and the old and new attributes are too long together: the limit is ${MAX_SEALED_BYTES} bytes`,
        )
      return record
    })
    const hasMoved = await acrossTerms(context.latest, (latest) => finish(latest, old)).catch((error) => {
      throw outcomeUnknown(error)
    })
    if (hasMoved) return { from, name: to, version, size: keyring.open(old).size }
  }
  throw new BusyError(`${quoted(to)} keeps changing under this rename; try again later`)
}

async function finish(context: Context, old: ObjectRecord): Promise<boolean> {
  const { consensus, keys } = context
  const keyring = await keys.keyring('write')
  const newest = await thaw({ context, keyring }, old)
  const decided =
    newest.step === old.step + 1 ? newest : await consensus.decisionAt(old.objectId, old.step + 1)
  await consensus.announce(newest)
  return decided.state === RecordState.MOVED
}
