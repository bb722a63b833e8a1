import type { DirectionStatus, TimedProgress } from '../../../protocol/api.ts'
import type { Overview } from '../overview.ts'
import { draw, element, progressBar, quiet, stack } from './dom.ts'
import { count, perSecond, size, timeLeft } from './format.ts'

export function showTransfers({ status: { transfers } }: Overview): void {
  if (!transfers) return
  draw('transfers', transfers, () => [
    element('h2', {}, 'Transfers'),
    direction('Upload', transfers.upload),
    direction('Download', transfers.download),
  ])
}

export function progressLine(
  label: string,
  { doneBytes, totalBytes, secondsLeft }: TimedProgress,
): HTMLElement {
  const done = size(doneBytes) + (totalBytes === undefined ? '' : ` of ${size(totalBytes)}`)
  return stack(
    quiet(`${label}: ${done}${secondsLeft === undefined ? '' : `, ${timeLeft(secondsLeft)}`}`),
    progressBar(label, totalBytes ? doneBytes / totalBytes : undefined),
  )
}

function direction(label: string, { bytesPerSecond, limit, progress }: DirectionStatus): HTMLElement {
  const limited = limit === undefined ? '' : `, limit ${perSecond(limit)}`
  return stack(
    element('p', {}, `${label} ${perSecond(bytesPerSecond)}${limited}`),
    progress && progressLine(count(progress.objects, 'file'), progress),
  )
}
