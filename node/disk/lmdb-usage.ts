import type { RootDatabase } from 'lmdb'
import { assume, tryPatch } from '../os/fallbacks.ts'

const META_PAGES = 2

/** What the pages in use take. Undefined if lmdb's statistics, whose fields it does not document, have changed. */
export function usedBytesIn(lmdb: Pick<RootDatabase, 'getStats'>): number | undefined {
  const rows = Object(lmdb.getStats?.())
  return tryPatch('LMDB statistics', () => {
    const bytes = (META_PAGES + pagesOf(rows) + pagesOf(Object(rows.free))) * rows.pageSize
    assume(Number.isFinite(bytes), 'getStats does not count pages')
    return bytes
  })
}

function pagesOf(
  tree: Record<'treeBranchPageCount' | 'treeLeafPageCount' | 'overflowPages', number>,
): number {
  return tree.treeBranchPageCount + tree.treeLeafPageCount + tree.overflowPages
}
