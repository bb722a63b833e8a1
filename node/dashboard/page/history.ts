import type { HistoryEntry } from '../../../protocol/api.ts'
import { ask } from './client.ts'
import { button, byId, draw, element, notify, onPress, reporting, table } from './dom.ts'
import { size, time } from './format.ts'
import { noteWrite } from './peers.ts'

const dialog = byId<HTMLDialogElement>('history')
const nameField = byId<HTMLInputElement>('history-name')

/** The browser streams the file to disk by itself. */
export async function saveFile(name: string, version?: number): Promise<void> {
  const { path, unsettled } = await ask('download', version === undefined ? { name } : { name, version })
  element('a', { href: path, download: '' }).click()
  if (unsettled) notify('bad', `${name} may have a newer version, and too few peers are there to find out.`)
}

export async function openHistory(name: string): Promise<void> {
  nameField.value = name
  byId('history-notice').textContent = ''
  draw('versions', undefined, () => [])
  if (!dialog.open) dialog.showModal()
  if (name === '') nameField.focus()
  else await showVersions(name)
}

async function showVersions(name: string): Promise<void> {
  const versions = await ask('history', { name })
  if (nameField.value !== name) return
  const current = versions[0]?.kind === 'content' ? versions[0].version : 0

  const restore = async (version: number) => {
    // If someone has written since this list was drawn, their version is shown and not replaced.
    const result = await ask('restore', { name, version, ifVersion: current }).finally(() =>
      showVersions(name),
    )
    noteWrite(result)
    notify('good', `Restored version ${version} as version ${result.version}.`)
  }
  const cells = ({ version, kind, modified, size: bytes }: HistoryEntry) => {
    const subject = `version ${version}`
    const actions = element(
      'span',
      {},
      version !== current && button('Restore', subject, () => restore(version)),
      button('Download', subject, () => saveFile(name, version)),
    )
    return [
      version === current ? `${version} (current)` : String(version),
      kind === 'content' ? size(bytes) : kind,
      time(modified),
      kind === 'content' && actions,
    ]
  }
  draw('versions', [name, versions], () => [table(['Version', 'Size', 'Written', ''], versions.map(cells))])
}

onPress(byId('find-deleted'), () => openHistory(''))
onPress(byId('close-history'), () => dialog.close())
byId('history-form').addEventListener('submit', (event) => {
  event.preventDefault()
  void reporting(() => openHistory(nameField.value))
})
