import type { FolderCard } from '../folder-card.ts'
import type { Overview } from '../overview.ts'
import { ask } from './client.ts'
import { bar, button, draw, element, progressBar, quiet, stack, userText } from './dom.ts'
import { count, size } from './format.ts'
import { progressLine } from './transfers.ts'

const MAX_LISTED = 50

export function showUpkeep(overview: Overview): void {
  const { folders } = overview
  draw('sync', folders, () =>
    folders.length > 0 ? folders.map(folderCard) : [quiet('None yet. Add one with "rwmesh sync add DIR".')],
  )
  showScrub(overview)
  showSecrecy(overview)
}

function folderCard(folder: FolderCard): HTMLElement {
  const { directory, state, reason, waitingUploads, waitingDownloads, conflictCount, skippedCount } = folder
  const tone = state === 'up to date' || state === 'syncing' ? 'good' : 'tight'
  const waits = folder.waiting.map(({ path }, index) => ({ path, note: folder.waitingNotes[index] }))
  const skips = folder.skipped.map(({ path, reason: note }) => ({ path, note }))
  return stack(
    bar(userText(directory), element('span', { class: `pill ${tone}` }, state)),
    reason && quiet(reason),
    folder.exchange && quiet(sentence(folder.exchange)),
    folder.progress?.upload && progressLine(folder.sendingLabel, folder.progress.upload),
    folder.progress?.download && progressLine('Fetching', folder.progress.download),
    foldedList(folder.waitingSummary, `waiting ${directory}`, waits, waitingUploads + waitingDownloads),
    foldedList(count(conflictCount, 'conflict'), `conflicts ${directory}`, folder.conflicts, conflictCount),
    foldedList(`${skippedCount} skipped`, `skipped ${directory}`, skips, skippedCount),
  )
}

function showScrub({ status, answers, scrub: { progress, problem } }: Overview): void {
  const { text, tone } = answers.scrub
  const unreadable = status.lastScrub?.report.unreadable ?? []
  const repair = tone === 'bad'
  const start = () => ask('scrub', { repair })
  draw('scrub', [text, tone, unreadable, progress, problem, status.canRead], () => [
    bar(
      element('h2', {}, 'Last scrub'),
      status.canRead && button(repair ? 'Repair' : 'Scrub now', '', start, 'scrub'),
    ),
    progress
      ? quiet(`Checking every symbol: ${size(progress.doneBytes)} so far`)
      : element('p', { class: `toned ${tone}` }, sentence(text)),
    problem && element('p', { class: 'toned bad' }, `The scrub failed: ${problem}`),
    foldedList(`${unreadable.length} unreadable`, 'unreadable', unreadable),
  ])
}

function showSecrecy({ status, survey, surveyProblem, answers: { secrecy } }: Overview): void {
  const problem = status.canRead ? surveyProblem : 'unknown, since this node cannot read'
  const text = secrecy?.text ?? problem
  draw('secrecy', [text, survey], () => [
    bar(
      element('h2', {}, 'Secrecy'),
      survey && quiet(`${count(survey.objects, 'file')}, ${size(survey.bytes)}`),
    ),
    progressBar('Secret share', secrecy?.done),
    quiet(text ? sentence(text) : 'Counting…'),
  ])
}

function foldedList(
  summary: string,
  key: string,
  items: (string | { path: string; note?: string })[],
  total = items.length,
): HTMLElement | undefined {
  if (total === 0) return undefined
  const shown = items
    .slice(0, MAX_LISTED)
    .map((item) =>
      typeof item === 'string'
        ? element('li', {}, userText(item))
        : element('li', {}, userText(item.path), item.note && `: ${item.note}`),
    )
  return element(
    'details',
    {},
    element('summary', { class: 'toned tight', 'data-key': key }, summary),
    element('ul', { class: 'quiet' }, ...shown),
    total > shown.length && quiet(`and ${total - shown.length} more`),
  )
}

function sentence(text: string): string {
  return `${text.charAt(0).toUpperCase()}${text.slice(1)}.`
}
