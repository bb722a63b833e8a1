import { cpus, totalmem } from 'node:os'
import { MIB } from './measure.js'

const COLUMNS = ['work', 'measured', 'baseline', 'ratio', 'target', 'result']

/**
 * A line of the table. The ratio is `value` to `baseline`, which share their unit, and `of` says what the
 * baseline is. A target is one of the functions below.
 */
export function row(work, value, unit, baseline, of, target) {
  const ratio = value / baseline
  return {
    work,
    measured: `${figure(value)} ${unit}`,
    baseline: baseline === undefined ? '' : `${figure(baseline)} ${unit}, ${of}`,
    ratio: baseline === undefined ? '' : ratio.toFixed(2),
    target: target?.text,
    result: target && (target.isMet({ value, baseline, ratio }) ? 'met' : 'missed'),
  }
}

export const ratioAtLeast = (bound) => ({ text: `≥ ${bound}`, isMet: ({ ratio }) => ratio >= bound })
export const ratioAtMost = (bound) => ({ text: `≤ ${bound}`, isMet: ({ ratio }) => ratio <= bound })
export const atLeast = (bound, unit) => ({
  text: `≥ ${figure(bound)} ${unit}`,
  isMet: ({ value }) => value >= bound,
})
export const atMost = (bound, unit) => ({
  text: `≤ ${figure(bound)} ${unit}`,
  isMet: ({ value }) => value <= bound,
})

/** Three digits, or all of those before the point. */
export function figure(value) {
  return (value >= 100 ? Math.round(value) : Number(value.toPrecision(3))).toLocaleString('en-US')
}

export function size(bytes) {
  return bytes >= 1024 * MIB ? `${figure(bytes / 1024 / MIB)} GiB` : `${figure(bytes / MIB)} MiB`
}

export function describeMachine() {
  const processors = cpus()
  return `${processors.length} cores of an ${processors[0]?.model}, ${size(totalmem())} of memory, Node ${process.version}.`
}

export function table(rows, asMarkdown) {
  const heading = COLUMNS.map((name) => name[0].toUpperCase() + name.slice(1))
  const lines = [heading, ...rows.map((each) => COLUMNS.map((name) => each[name] ?? ''))]
  const widths = COLUMNS.map((_, column) => Math.max(...lines.map((cells) => cells[column].length)))
  if (asMarkdown)
    lines.splice(
      1,
      0,
      widths.map((width) => '-'.repeat(width)),
    )
  return lines
    .map((cells) => cells.map((cell, column) => cell.padEnd(widths[column])))
    .map((cells) => (asMarkdown ? `| ${cells.join(' | ')} |` : cells.join('  ').trimEnd()))
    .join('\n')
}
