import type { CodeParameters, TimedProgress, WriteResult } from '../../protocol/api.ts'
import { printable } from '../../protocol/names.ts'

const UNITS = ['KiB', 'MiB', 'GiB', 'TiB', 'PiB']
const BIT_UNITS = ['bit', 'kbit', 'Mbit', 'Gbit', 'Tbit']

export function formatBytes(bytes: number): string {
  if (bytes < 1024) return `${bytes} B`
  const power = Math.min(Math.floor(Math.log2(bytes) / 10), UNITS.length)
  return `${(bytes / 1024 ** power).toFixed(1)} ${UNITS[power - 1]}`
}

export function formatRate(bytesPerSecond: number): string {
  return `${formatBytes(Math.round(bytesPerSecond))}/s`
}

/** Rounded, since it is an estimate. */
function formatTimeLeft(seconds: number): string {
  if (seconds < 90) return `${Math.ceil(seconds)} s left`
  const minutes = Math.round(seconds / 60)
  return minutes < 90 ? `${minutes} min left` : `${(minutes / 60).toFixed(1)} h left`
}

export function formatProgress(progress: TimedProgress): string {
  const { doneBytes, totalBytes, bytesPerSecond, secondsLeft } = progress
  return [
    formatBytes(doneBytes) + (totalBytes === undefined ? '' : ` of ${formatBytes(totalBytes)}`),
    ...(bytesPerSecond > 0 ? [formatRate(bytesPerSecond)] : []),
    ...(secondsLeft === undefined ? [] : [formatTimeLeft(secondsLeft)]),
  ].join(', ')
}

export function formatCount(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`
}

export function formatCode({ k, r, w, n }: CodeParameters): string {
  return `k=${k}, r=${r}, w=${w}, n=${n}`
}

export function formatWrite({ name, version, size, bytesSent, peersWritten }: WriteResult): string {
  const sent =
    bytesSent === 0
      ? 'no content had to be sent'
      : `sent ${formatBytes(bytesSent)} to ${peersWritten.join(', ')}`
  return `${name}: version ${version}, ${formatBytes(size)}; ${sent}`
}

/** Aligned columns. Text of unknown width, such as a name in any script, belongs in the last one. */
export function formatTable(rows: (string | number)[][]): string[] {
  const cells = rows.map((row) => row.map((cell) => printable(String(cell))))
  const widths: number[] = []
  for (const row of cells) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length)
  }
  return cells.map((row) =>
    row
      .map((cell, column) => (column === row.length - 1 ? cell : cell.padEnd(widths[column] ?? 0)))
      .join('  '),
  )
}

/** What to tell whoever chooses a code that keeps no secret from a single peer. */
export function codeWarnings({ r, n }: CodeParameters): string[] {
  return r === 1 && n > 1 ? ["with r = 1, any one peer's disk can be read by whoever has it"] : []
}

/** In bytes and again in bits, which shows how a typed rate was understood. Providers quote their speeds in bits. */
export function formatLimit(bytesPerSecond: number): string {
  const bits = 8 * bytesPerSecond
  const power = BIT_UNITS.findLastIndex((_, index) => bits >= 1000 ** index)
  return `${formatRate(bytesPerSecond)} (${Number((bits / 1000 ** power).toFixed(1))} ${BIT_UNITS[power]}/s)`
}
