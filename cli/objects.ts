import type { ObjectInfo, ReadOptions, Store } from '../protocol/api.ts'
import { NotFoundError } from '../protocol/errors.ts'
import { quoted } from '../protocol/names.ts'
import type { CommandContext } from './context.ts'
import type { Output } from './ui/output.ts'

/** With cp and mv, `docs/` means "into docs". Here it is the object `docs`, which is seldom what was meant. */
export function warnIfMeantAsFolder(typed: string, name: string, output: Output): void {
  if (!typed.endsWith('/')) return
  output.warn(
    `the object is called ${quoted(name)}; to put it in that folder, name it ${quoted(`${name}/NAME`)}`,
  )
}

export async function listAll(store: Store, folder: string, options: ReadOptions): Promise<ObjectInfo[]> {
  const objects = []
  for await (const object of store.list(folder, options)) objects.push(object)
  return objects
}

/** For `-r`, where finding nothing is a mistake. */
export async function listSome(store: Store, folder: string, options: ReadOptions): Promise<ObjectInfo[]> {
  const objects = await listAll(store, folder, options)
  if (objects.length > 0 || folder === '') return objects
  throw new NotFoundError(`there is no object or folder ${quoted(folder)}`)
}

/** Runs `work` on the object `name`. If there is none because `name` is a folder, the error says so, with `advice`. */
export function withObject<T>(
  context: CommandContext,
  name: string,
  advice: string,
  work: (store: Store) => Promise<T>,
): Promise<T> {
  return context.withStore((store) =>
    work(store).catch(async (error) => {
      if (error instanceof NotFoundError && (await isFolder(store, name, context.signal).catch(() => false)))
        throw new NotFoundError(`${quoted(name)} is a folder, not an object; ${advice}`)
      throw error
    }),
  )
}

async function isFolder(store: Store, name: string, signal: AbortSignal): Promise<boolean> {
  for await (const first of store.list(name, { signal })) return first.name !== name
  return false
}

/** The facts of a download, without its content. */
export function infoOf({ name, version, size, modified, unsettled }: ObjectInfo): ObjectInfo {
  return { name, version, size, modified, unsettled }
}
