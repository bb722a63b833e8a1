import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { InvalidInputError } from '../../../protocol/errors.ts'
import { quoted } from '../../../protocol/names.ts'
import type { FolderOptions } from '../../api/sync.ts'
import { OWN_FOLDER } from '../plan/names.ts'
import type { Ledgers } from './ledgers.ts'
import type { Registry } from './registry.ts'

const ADD_AGAIN = '--prefix PREFIX --exclude SUBFOLDER, with "" for the whole store or for no exclusion'

/** The ledgers that the registry does not know. It was lost, and with it their folders' prefixes and exclusions. */
export function forgottenIds({ registry, ledgers }: { registry: Registry; ledgers: Ledgers }): string[] {
  return ledgers.ids().filter((id) => !registry.records.some((record) => record.id === id))
}

export function wasSyncedAs(directory: string, id: string): boolean {
  return existsSync(join(directory, OWN_FOLDER, id))
}

/** Throws unless the user has said again what the lost registry knew, and has not merely pasted the advice. */
export function checkGivenAgain(directory: string, { prefix, exclude }: FolderOptions): void {
  if (prefix !== undefined && prefix !== 'PREFIX' && exclude && !exclude.includes('SUBFOLDER')) return
  throw new InvalidInputError(
    `${quoted(directory)} was synced before, and its prefix and exclusions are lost; give your own again: ${ADD_AGAIN}`,
  )
}

export function explainForgotten(count: number, stateFolder: string): string {
  const which = count === 1 ? '1 folder is' : `${count} folders are`
  return (
    `the list of synced folders in ${quoted(stateFolder)} is lost or damaged, so ${which} not synced. ` +
    `For each, run: rwmesh sync add DIR ${ADD_AGAIN}. ` +
    `To forget them instead, run: rwmesh sync remove ${quoted(stateFolder)}`
  )
}
