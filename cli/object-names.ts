import { existsSync } from 'node:fs'
import { isAbsolute, join, resolve } from 'node:path'
import type { Place } from '../node/api/sync.ts'
import { parsePath } from '../node/units/paths.ts'
import { unquoted } from '../node/units/text.ts'
import type { Store } from '../protocol/api.ts'
import { InvalidInputError, NotFoundError } from '../protocol/errors.ts'
import { normalizeFolder, normalizeName, quoted } from '../protocol/names.ts'
import type { CommandContext } from './context.ts'

/**
 * The name of an object or folder that should exist. If the store has never had what was typed, that may be
 * a path in a synced folder, or have gained quotes or backslashes. The caller normalizes the result.
 */
export async function nameToRead(context: CommandContext, typed: string): Promise<string> {
  const plain = unquoted(typed).replaceAll('\\', '/')
  const synced = await syncedName(context, typed)
  return firstKnown(context, typed, synced ?? plain, synced !== undefined && looksLikePath(typed))
}

/** The same for one that is to be changed. A bare name must not come to mean another object because of where the user stands. */
export async function nameToChange(context: CommandContext, typed: string): Promise<string> {
  const synced = looksLikePath(typed) ? await syncedName(context, typed) : undefined
  return firstKnown(context, typed, synced ?? typed, true)
}

/** The name for an object that need not exist. What is a valid name stays one, with a warning if it is also a synced file's path. */
export async function nameToCreate(context: CommandContext, typed: string): Promise<string> {
  const synced = looksLikePath(typed) ? await syncedName(context, typed) : undefined
  const literal = validName(typed)
  if (synced === undefined || synced === literal) return typed
  if (literal === undefined) return synced
  if (isAbsolute(parsePath(typed))) {
    context.output.warn(
      `the object is called ${quoted(literal)}; the synced file at that path is ${quoted(synced)}`,
    )
  }
  return typed
}

/** The new name of a file that was given by its path. Taken as typed, it would remove the file from every member's folder. */
export async function nameAfterPath(context: CommandContext, typed: string): Promise<string> {
  const place = await placeOf(context, typed)
  if (looksLikePath(typed)) {
    if (place) return place.name
    throw new InvalidInputError(
      `${quoted(typed)} is in no synced folder; to fetch a copy to there, use "rwmesh get"`,
    )
  }
  if (!place) return typed
  const prefix = place.name.slice(0, place.name.length - place.path.length)
  return prefix !== '' && validName(typed)?.startsWith(prefix) ? typed : place.name
}

async function firstKnown(
  context: CommandContext,
  typed: string,
  other: string,
  isOtherSure: boolean,
): Promise<string> {
  const [literal, second] = [validName(typed), validName(other)]
  if (second === undefined || second === literal || literal === '') return typed
  // An empty name is the whole store, which only a path may come to mean.
  if (second === '' && !isOtherSure) return typed
  const { store } = await context.keepSession()
  const isOtherMeant = async () =>
    (literal === undefined || !(await isKnown(store, literal, context.signal))) &&
    (isOtherSure || (await isKnown(store, second, context.signal)))
  // If the store cannot say, the command itself will meet the same trouble and report it.
  return (await isOtherMeant().catch(() => false)) ? other : typed
}

async function syncedName(context: CommandContext, typed: string): Promise<string | undefined> {
  return (await placeOf(context, typed))?.name
}

async function placeOf(context: CommandContext, typed: string): Promise<Place | null> {
  if (typed === '' || typed.includes('\0') || !existsSync(join(context.home.root, 'sync'))) return null
  const { parts } = await context.keepSession()
  // A registry that cannot be read must not keep anybody from the store.
  return parts.sync.locate(resolve(parsePath(typed)), { signal: context.signal }).catch(() => null)
}

function looksLikePath(typed: string): boolean {
  return isAbsolute(parsePath(typed)) || /^\.\.?([\\/]|$)/.test(typed)
}

function validName(typed: string): string | undefined {
  try {
    return normalizeFolder(typed)
  } catch {
    return undefined
  }
}

/** Whether the store has an object or a folder of that name, or the history of one. */
async function isKnown(store: Store, name: string, signal: AbortSignal): Promise<boolean> {
  try {
    await store.history(normalizeName(name), { signal })
    return true
  } catch (error) {
    if (!(error instanceof NotFoundError)) throw error
  }
  for await (const _ of store.list(name, { signal })) return true
  return false
}
