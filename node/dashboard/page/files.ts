import type { CatalogState, Listing, Row } from '../file-listing.ts'
import type { Overview } from '../overview.ts'
import { ask } from './client.ts'
import { bar, button, byId, draw, element, quiet, reporting, table, userText } from './dom.ts'
import { count, size, time } from './format.ts'
import { download, openHistory } from './history.ts'

/** Sorting a huge folder holds up the node, so a stream of changes must not keep it at that. */
const REST_MS_PER_NAME = 0.04

let catalog: CatalogState | undefined
let page = 0
let lastRequest = 0
let restsUntil = 0

/** It is kept in the URL, so that Back and Reload work. */
export function currentFolder(): string {
  return new URLSearchParams(location.hash.slice(1)).get('folder') ?? ''
}

export async function showFiles(overview: Overview): Promise<void> {
  byId<HTMLButtonElement>('upload').disabled = !overview.status.canWrite
  const { recent, revision } = overview.catalog
  draw('recent', recent, () =>
    recent.length === 0
      ? []
      : [element('h2', {}, 'Recent changes'), table(['Name', 'Change', 'Seen', ''], recent.map(changeCells))],
  )
  if (catalog?.revision === revision || performance.now() < restsUntil) return
  catalog = overview.catalog
  await loadListing()
}

async function loadListing(): Promise<void> {
  const folder = currentFolder()
  const request = ++lastRequest
  const listing = await ask('list', { folder, page }).catch((error: Error) => error.message)
  if (request !== lastRequest || !catalog) return
  if (typeof listing !== 'string') restsUntil = performance.now() + REST_MS_PER_NAME * listing.total
  const { complete, problem = typeof listing === 'string' ? listing : undefined } = catalog
  const note = (text: string) => element('p', { class: 'empty' }, text)
  draw('path', folder, () => pathTo(folder))
  draw('listing', [folder, listing, complete, problem], () => {
    if (problem || typeof listing === 'string') return [note(`The files cannot be listed: ${problem}`)]
    if (!complete) return [note('Reading the list of files…')]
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

function rowCells(row: Row): (Node | string)[] {
  const { name } = row
  const label = name.slice(name.lastIndexOf('/') + 1)
  const facts = [size(row.size), time(row.modified)]
  if (row.kind === 'folder') return [folderLink(name, `${label}/`), ...facts, count(row.files, 'file')]
  const fetching = button('Download', name, () => download(name))
  return [userText(label), ...facts, element('span', {}, fetching, historyButton(name))]
}

function changeCells({ name, version, deleted, seen }: CatalogState['recent'][number]): (Node | string)[] {
  return [userText(name), deleted ? 'gone' : `version ${version}`, time(seen), historyButton(name)]
}

function historyButton(name: string): HTMLElement {
  return button('History', name, () => openHistory(name))
}

function pager(listing: Listing): HTMLElement {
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
  void reporting(loadListing)
})
