import type { ObjectInfo, ReadOptions } from '../../api.ts'
import { unpackAttributes } from '../../attributes.ts'
import { NotFoundError } from '../../errors.ts'
import { quoted } from '../../names.ts'
import { exists } from '../../records.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { checkExists } from '../checks.ts'
import { splitError, type View } from '../consensus/consensus.ts'
import { currentView } from '../consensus/views.ts'
import type { Context } from '../context.ts'

export interface Found extends View {
  keyring: Keyring
}

/** The object's current record, which may be a deletion. */
export async function find(context: Context, name: string, { strict, signal }: ReadOptions): Promise<Found> {
  const keyring = await context.keys.keyring('read', signal)
  const view = await currentView({ context, keyring, signal }, keyring.objectId(name))
  if (view.isSplit) throw splitError(quoted(name))
  if (strict) refuseUnsettled(view, quoted(name))
  return { ...view, keyring }
}

export async function findExisting(context: Context, name: string, options: ReadOptions): Promise<Found> {
  const found = await find(context, name, options)
  if (found.unsettled && !exists(found.record)) {
    const doubt = 'unless by a write that too few peers are there to settle'
    throw new NotFoundError(`no object is called ${quoted(name)}, ${doubt}`, { cause: found.unsettled })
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
