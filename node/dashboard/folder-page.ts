import type { Store } from '../../protocol/api.ts'
import { entryOf } from '../sync/plan/attributes.ts'

const PAGE_ROWS = 50

const byName = new Intl.Collator('en', { numeric: true })

export type FolderRow = { name: string; size: number; modified: string } & (
  | { kind: 'file'; version: number }
  | { kind: 'folder'; files: number }
)

export type FolderPage = Awaited<ReturnType<typeof folderPage>>

/** What lies directly in a normalized folder, subfolders first. Pages count from 0; one past the end gives the last. */
export async function folderPage(store: Store, folder: string, wantedPage: number, signal: AbortSignal) {
  const files: FolderRow[] = []
  const folders = new Map<string, FolderRow & { kind: 'folder' }>()
  for await (const object of store.list(folder, { signal })) {
    const { name, size, modified, version } = object
    if (name === folder) continue
    const slash = name.indexOf('/', folder.length + 1)
    // Sync stores an empty folder as an object.
    const isFile = size > 0 || entryOf(object).kind !== 'folder'
    if (slash === -1 && isFile) {
      files.push({ kind: 'file', name, size, modified, version })
      continue
    }
    const path = slash === -1 ? name : name.slice(0, slash)
    const row = folders.get(path) ?? { kind: 'folder', name: path, size: 0, modified, files: 0 }
    folders.set(path, row)
    if (isFile) row.files++
    row.size += size
    if (modified > row.modified) row.modified = modified
  }
  const rows = [[...folders.values()], files].flatMap((each) =>
    each.sort((a, b) => byName.compare(a.name, b.name)),
  )
  const pages = Math.max(1, Math.ceil(rows.length / PAGE_ROWS))
  const page = Math.min(wantedPage, pages - 1)
  return { rows: rows.slice(page * PAGE_ROWS, (page + 1) * PAGE_ROWS), page, pages, total: rows.length }
}
