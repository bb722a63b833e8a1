import { open } from 'node:fs/promises'
import { dirname } from 'node:path'
import { renameWhenFree } from '../platform/held-files.ts'
import { type System, thisSystem } from '../platform/system.ts'

/** Makes the names in a folder durable. */
export async function flushFolder(path: string, system: System = thisSystem): Promise<void> {
  if (!system.flushesFolders) return
  const folder = await open(path, 'r')
  await folder.sync().finally(() => folder.close())
}

export function writeJson(path: string, value: object): Promise<void> {
  return writeDurably(path, `${JSON.stringify(value, null, 2)}\n`)
}

/** After a crash, the file is either as it was or complete. Only its owner can read it. */
export async function writeDurably(path: string, content: string | Uint8Array): Promise<void> {
  const draft = `${path}.new`
  const file = await open(draft, 'w', 0o600)
  try {
    await file.writeFile(content)
    await file.sync()
  } finally {
    await file.close()
  }
  await renameWhenFree(draft, path)
  await flushFolder(dirname(path))
}
