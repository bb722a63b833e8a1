import { existsSync } from 'node:fs'
import { isAbsolute, join, resolve } from 'node:path'
import { parsePath } from '../node/units/paths.ts'
import { unquoted } from '../node/units/text.ts'
import type { Store } from '../protocol/api.ts'
import { NotFoundError } from '../protocol/errors.ts'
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

/**
 * The name for an object that need not exist. What is a valid name stays one, with a warning if it is also a synced file's path.
 * With `isPathMeant`, as after another argument was a path, it means that file's object.
 */
export async function nameToCreate(
  context: CommandContext,
  typed: string,
  isPathMeant = false,
): Promise<string> {
  const synced = looksLikePath(typed) ? await syncedName(context, typed) : undefined
  const literal = validName(typed)
  if (synced === undefined || synced === literal) return typed
  if (literal === undefined || isPathMeant) return synced
  if (isAbsolute(parsePath(typed))) {
    context.output.warn(
      `the object is called ${quoted(literal)}; the synced file at that path is ${quoted(synced)}`,
    )
  }
  return typed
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
  if (typed === '' || typed.includes('\0') || !existsSync(join(context.home.root, 'sync'))) return undefined
  const { parts } = await context.keepSession()
  // A registry that cannot be read must not keep anybody from the store.
  const place = await parts.sync
    .locate(resolve(parsePath(typed)), { signal: context.signal })
    .catch(() => null)
  return place?.name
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
