import { existsSync } from 'node:fs'
import { homedir } from 'node:os'
import { isAbsolute, resolve } from 'node:path'
import { InvalidInputError } from '../../../protocol/errors.ts'
import { normalizeFolder, normalizeName, parentOf, quoted } from '../../../protocol/names.ts'
import type { FolderOptions } from '../../api/sync.ts'
import { expandHome, pathInside } from '../../units/paths.ts'
import { unquoted } from '../../units/text.ts'
import { attempt } from '../errors.ts'
import { isOnDisk, spellingsOf } from './on-disk.ts'

export const GLOB = /[*?]|\[.+\]/
/** A path that cannot be meant from the top of the synced folder: with a drive, on a server, or leading upward. */
export const FOREIGN = /^[a-z]:\/|^\/\/[^/]|(^|\/)\.\.(\/|$)/i

/**
 * The exclusions to keep for those that were typed: paths from the top of `directory`, and patterns. A pattern that begins with
 * a slash applies at the top only. It throws for one that can leave out nothing, or would leave out everything.
 */
export function resolveExclusions(
  directory: string,
  { exclude, typedIn }: FolderOptions,
): string[] | undefined {
  if (exclude === undefined) return undefined
  if (!Array.isArray(exclude)) throw new InvalidInputError('give the exclusions as a list')
  return [...new Set(exclude.flatMap((typed) => resolveOne(directory, typed, typedIn)))]
}

/**
 * What a kept exclusion stands for just now. Release 0.1.0 kept it as typed, less a slash at the start, and the folder that it
 * names may have been made since, in another case.
 */
export function readingsOfExclusion(directory: string, kept: string): string[] {
  if (isOnDisk(directory, kept)) return [kept]
  const inside = kept.includes('/') ? pathInside(directory, `/${kept}`) : undefined
  const meant = attempt(() => resolveOne(directory, inside || kept, undefined)) ?? []
  return [...new Set([kept, ...meant])]
}

/** Where `path` leads from `base`, if that is inside `directory`. A drive letter leads nowhere on a system that has none. */
export function insideFrom(directory: string, base: string, path: string): string | undefined {
  return /^[a-z]:\//i.test(path) && !isAbsolute(path) ? undefined : pathInside(directory, resolve(base, path))
}

function resolveOne(directory: string, typed: string, typedIn: FolderOptions['typedIn']): string[] {
  const refuse = (why: string) => new InvalidInputError(`cannot leave out ${quoted(typed)}: ${why}`)
  if (typeof typed !== 'string') return [normalizeName(typed)]
  // A name that is there as typed is never read in another way, whatever quotes or backslashes it has.
  const literal = attempt(() => normalizeName(typed))
  const isLiteral = literal !== undefined && isOnDisk(directory, literal)
  const slashed = (
    isLiteral
      ? typed
      : unquoted(typed)
          .replace(/\\(?= )/g, '')
          .replaceAll('\\', '/')
  ).normalize('NFC')
  const path = isLiteral ? slashed : expandHome(slashed, typedIn?.userHome ?? homedir())

  const base = isAbsolute(path) ? directory : (typedIn?.workingDirectory ?? directory)
  const fromHere = insideFrom(directory, base, path)
  const isForeign = path !== slashed || FOREIGN.test(path)
  const fromTop = isForeign ? undefined : normalizeFolder(path)
  const readings = [fromTop, fromHere].flatMap((each) => each || [])
  const present = readings.flatMap((each) => spellingsOf(directory, each))
  if (present.length > 0) return present.map(normalizeName)

  if (fromHere === '' || fromTop === '') throw refuse('that is the whole folder')
  // `/HR/new` begins at the top of the folder. `/home/ann/new` does not, since the system has a `/home/ann`.
  const isElsewhere = fromTop?.includes('/') && isAbsolute(path) && existsSync(path.split('/', 3).join('/'))
  const isTypedInside = !isAbsolute(path) && pathInside(directory, base) !== undefined
  const meant = isTypedInside ? (fromTop ?? fromHere) : (fromHere ?? (isElsewhere ? undefined : fromTop))
  if (meant === undefined) {
    throw refuse(`it lies outside ${quoted(directory)}; give its path from the top of that folder`)
  }
  const isAtTop = GLOB.test(meant) && !meant.includes('/') && (meant !== fromTop || /^\.?\//.test(path))
  // In a sub-folder, `./new` and `drafts/*.doc` may be meant from there as well as from the top.
  const isFromHereToo =
    isTypedInside && fromHere && path.includes('/') && isOnDisk(directory, parentOf(fromHere))
  return [
    (isAtTop ? '/' : '') + normalizeName(meant),
    ...(isFromHereToo && fromHere !== meant ? [normalizeName(fromHere)] : []),
  ]
}
