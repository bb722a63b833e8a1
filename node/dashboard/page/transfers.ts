import type { DirectionStatus, TimedProgress } from '../../../protocol/api.ts'
import type { Overview } from '../overview.ts'
import { draw, element, quiet } from './dom.ts'
import { count, perSecond, size, timeLeft } from './format.ts'

export function showTransfers({ status: { transfers } }: Overview): void {
  draw('transfers', transfers, () =>
    transfers
      ? [
          element('h2', {}, 'Transfers'),
          direction('Upload', transfers.upload),
          direction('Download', transfers.download),
        ]
      : [],
  )
}

export function progressLine(
  label: string,
  { doneBytes, totalBytes, secondsLeft }: TimedProgress,
): HTMLElement {
  const done = size(doneBytes) + (totalBytes === undefined ? '' : ` of ${size(totalBytes)}`)
  return element(
    'div',
    { class: 'stack' },
    quiet(`${label}: ${done}${secondsLeft === undefined ? '' : `, ${timeLeft(secondsLeft)}`}`),
    totalBytes ? element('progress', { value: doneBytes / totalBytes, 'aria-label': label }) : undefined,
  )
}

function direction(label: string, { bytesPerSecond, limit, progress }: DirectionStatus): HTMLElement {
  return element(
    'div',
    { class: 'stack' },
    element(
      'p',
      {},
      `${label} ${perSecond(bytesPerSecond)}${limit === undefined ? '' : `, limit ${perSecond(limit)}`}`,
    ),
    progress && progressLine(count(progress.objects, 'file'), progress),
  )
}
