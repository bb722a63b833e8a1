import { InvalidInputError, NotFoundError, VersionConflictError } from '../errors.ts'
import { quoted } from '../names.ts'
import { exists } from '../records.ts'
import type { ObjectRecord } from '../schema/index.ts'

/** Checks a caller's numeric options, those that are set. */
export function checkCounts(options: Record<string, unknown>): void {
  for (const [option, value] of Object.entries(options)) {
    if (value === undefined || (Number.isSafeInteger(value) && (value as number) >= 0)) continue
    throw new InvalidInputError(`${option} must be a whole number, 0 or more, not ${quoted(String(value))}`)
  }
}

export function checkExists(name: string, record: ObjectRecord): void {
  if (!exists(record)) throw new NotFoundError(`no object is called ${quoted(name)}`)
}

/** Unlike `checkVersion`, it tells one deletion from another, and from a name that was never used. */
export function checkLatest(name: string, record: ObjectRecord, ifLatest: number | undefined): void {
  const { version } = record
  if (ifLatest === undefined || ifLatest === version) return
  const found =
    version === 0
      ? `was never used, so its latest version is not ${ifLatest}`
      : ifLatest === 0
        ? `has been used, and its latest version is ${version}`
        : `has ${version} as its latest version, not ${ifLatest}`
  throw new VersionConflictError(`${quoted(name)} ${found}; nothing changed`, exists(record) ? version : 0)
}

export function checkVersion(name: string, record: ObjectRecord, ifVersion: number | undefined): void {
  const version = exists(record) ? record.version : 0
  if (ifVersion === undefined || ifVersion === version) return
  const found =
    version === 0
      ? `does not exist, so it is not at version ${ifVersion}`
      : ifVersion === 0
        ? `already exists, at version ${version}`
        : `is at version ${version}, not ${ifVersion}`
  throw new VersionConflictError(`${quoted(name)} ${found}; nothing changed`, version)
}
