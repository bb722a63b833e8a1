import type { FolderPage, FolderRow } from '../folder-page.ts'
import type { Overview } from '../overview.ts'
import type { FeedState } from '../recent-changes.ts'
import { ask } from './client.ts'
import { bar, button, byId, draw, element, quiet, table, userText } from './dom.ts'
import { count, size, time } from './format.ts'
import { openHistory, saveFile } from './history.ts'

/** Listing a huge folder holds up the node, so a stream of changes may keep it at that only a fifth of the time. */
const REST_PER_WORK = 4
const MAX_REST_MS = 10_000

let listedRevision: number | undefined
let page = 0
let lastRequest = 0
let restsUntil = 0

/** The folder is kept in the URL, so that Back and Reload work. */
export function currentFolder(): string {
  return new URLSearchParams(location.hash.slice(1)).get('folder') ?? ''
}

export function showFiles(overview: Overview): void {
  byId<HTMLButtonElement>('upload').disabled = !overview.status.canWrite
  const { recent, revision, problem } = overview.catalog
  draw('recent', recent, () =>
    recent.length === 0
      ? []
      : [element('h2', {}, 'Recent changes'), table(['Name', 'Change', 'Seen', ''], recent.map(changeCells))],
  )
  if (problem) {
    // An answer that is still under way must not bring the files back.
    lastRequest++
    restsUntil = 0
    showListing(currentFolder(), problem)
  } else if (revision !== listedRevision && performance.now() >= restsUntil) {
    listedRevision = revision
    // The first listing of a large store takes long, and the rest of the page must stay current meanwhile.
    void loadListing()
  }
}

async function loadListing(): Promise<void> {
  const folder = currentFolder()
  const request = ++lastRequest
  const startedAt = performance.now()
  restsUntil = Infinity
  const listing = await ask('list', { folder, page }).catch((error: Error) => error.message)
  if (request !== lastRequest) return
  restsUntil = performance.now() + Math.min(MAX_REST_MS, REST_PER_WORK * (performance.now() - startedAt))
  showListing(folder, listing)
}

/** A string says why there is no listing. The page then asks again as soon as it may. */
function showListing(folder: string, listing: FolderPage | string): void {
  if (typeof listing === 'string') listedRevision = undefined
  const note = (text: string) => element('p', { class: 'empty' }, text)
  draw('path', folder, () => pathTo(folder))
  draw('listing', [folder, listing], () => {
    if (typeof listing === 'string') return [note(`The files cannot be listed: ${listing}`)]
    if (listing.total === 0) return [note('Nothing here yet. Drop files here, or choose Upload.')]
    const rows = listing.rows.map(rowCells)
    return [table(['Name', 'Size', 'Changed', ''], rows), listing.pages > 1 && pager(listing)]
  })
}

function pathTo(folder: string): (Node | string)[] {
  const parts = folder.split('/').filter(Boolean)
  const links = parts.flatMap((part, index) => [' / ', folderLink(parts.slice(0, index + 1).join('/'), part)])
  return [folderLink('', 'All files'), ...links]
}

function folderLink(folder: string, label: string): HTMLElement {
  return element('a', { href: `#${new URLSearchParams({ folder })}`, 'data-key': folder }, userText(label))
}

function rowCells(row: FolderRow): (Node | string)[] {
  const { name } = row
  const label = name.slice(name.lastIndexOf('/') + 1)
  const facts = [size(row.size), time(row.modified)]
  if (row.kind === 'folder') return [folderLink(name, `${label}/`), ...facts, count(row.files, 'file')]
  const fetching = button('Download', name, () => saveFile(name))
  return [userText(label), ...facts, element('span', {}, fetching, historyButton(name))]
}

function changeCells({ name, version, deleted, seen }: FeedState['recent'][number]): (Node | string)[] {
  return [userText(name), deleted ? 'gone' : `version ${version}`, time(seen), historyButton(name)]
}

function historyButton(name: string): HTMLElement {
  return button('History', name, () => openHistory(name))
}

function pager(listing: FolderPage): HTMLElement {
  const turn = (label: string, step: number) =>
    button(label, 'page', () => {
      page = (listing.page + step + listing.pages) % listing.pages
      return loadListing()
    })
  const place = quiet(`Page ${listing.page + 1} of ${listing.pages} · ${count(listing.total, 'name')}`)
  return element('nav', { class: 'pages' }, bar(place, turn('Previous', -1), turn('Next', 1)))
}

addEventListener('hashchange', () => {
  page = 0
  // The link that had the focus is about to go.
  byId('files-title').focus({ preventScroll: true })
  void loadListing()
})
