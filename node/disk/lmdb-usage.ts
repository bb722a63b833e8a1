import type { RootDatabase } from 'lmdb'

const META_PAGES = 2

/** What the pages in use take. Undefined if lmdb's statistics, whose fields it does not document, have changed. */
export function usedBytesIn(lmdb: Pick<RootDatabase, 'getStats'>): number | undefined {
  const rows = Object(lmdb.getStats())
  const bytes = (META_PAGES + pagesOf(rows) + pagesOf(Object(rows.free))) * rows.pageSize
  return Number.isFinite(bytes) ? bytes : undefined
}

function pagesOf(
  tree: Record<'treeBranchPageCount' | 'treeLeafPageCount' | 'overflowPages', number>,
): number {
  return tree.treeBranchPageCount + tree.treeLeafPageCount + tree.overflowPages
}
