import type { ObjectInfo, Store } from '../../../protocol/api.ts'
import { unlessGone } from '../errors.ts'
import type { Sent } from '../plan/entries.ts'

/** The version after `since` that an upload or a rename made, if it took effect and is still kept. */
export async function findSent(
  store: Store,
  objectNameOf: (path: string) => string,
  { path, sent, since, signal }: { path: string; sent: Sent; since: number; signal: AbortSignal },
): Promise<ObjectInfo | undefined> {
  const { origin } = sent
  const historyOf = async (each: string) =>
    (await unlessGone(store.history(objectNameOf(each), { signal }))) ?? []
  // Reading the old name first also finishes a rename that was left half done.
  const before = 'path' in origin ? await historyOf(origin.path) : []
  const at = (step: number) =>
    before.find(({ version }) => 'version' in origin && version === origin.version + step)
  if ('path' in origin && at(1)?.kind !== 'moved') return undefined

  // Oldest first: a patch or a restore repeats the attributes of an earlier version.
  for (const { version, kind, size, modified } of (await historyOf(path)).reverse()) {
    if (version <= since || kind !== 'content' || size !== sent.local.size) continue
    // A rename keeps the time of writing, by which the renamed object is recognised here.
    if ('path' in origin && modified !== at(0)?.modified) continue
    const found = await unlessGone(store.get(objectNameOf(path), { version, length: 0, signal }))
    if ('path' in origin || found?.attributes?.token === origin.token) return found
  }
  return undefined
}
