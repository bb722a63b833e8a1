import type { Extent, Range } from '../schema/index.ts'

/** Bulk for one peer, which is cut into requests as the link takes them. */
export interface Pieces<Question> {
  /** 0 once all is cut, or the rest is not wanted. */
  leftBytes(): number
  /** The next request, with exactly so many bytes. */
  cut(bytes: number): Question
}

/** Removes the first `bytes` from the parts, and returns them. */
export function takeBytes<Part extends Extent | Range>(parts: Part[], bytes: number): Part[] {
  const taken: Part[] = []
  for (let left = bytes, [part] = parts; part && left > 0; [part] = parts) {
    const length = 'bytes' in part ? part.bytes.length : part.length
    taken.push(slice(part, 0, Math.min(left, length)))
    if (left < length) parts[0] = slice(part, left, length)
    else parts.shift()
    left -= length
  }
  return taken
}

function slice<Part extends Extent | Range>(part: Part, from: number, to: number): Part {
  const offset = part.offset + from
  return 'bytes' in part
    ? { ...part, offset, bytes: part.bytes.subarray(from, to) }
    : { ...part, offset, length: to - from }
}

/** Joins each range to the one before it, if it begins where that one ends. */
export function coalesced(ranges: readonly Range[]): Range[] {
  const runs: Range[] = []
  for (const { offset, length } of ranges) {
    const last = runs.at(-1)
    if (last && last.offset + last.length === offset) last.length += length
    else runs.push({ offset, length })
  }
  return runs
}
