import type { Extent, Range } from '../schema/index.ts'

/** Bulk for one peer, which is cut into requests as the link takes them. */
export interface Pieces<Question> {
  /** 0 once all is cut, or the rest is not wanted. */
  leftBytes(): number
  /** The next request, with exactly so many bytes. */
  cut(bytes: number): Question
}

/** Takes the first `bytes` off the extents. */
export function takeExtents(extents: Extent[], bytes: number): Extent[] {
  return take(
    extents,
    bytes,
    (extent) => extent.bytes.length,
    ({ offset, bytes: all }, from, to) => ({ offset: offset + from, bytes: all.subarray(from, to) }),
  )
}

/** Takes the first `bytes` off the ranges. */
export function takeRanges(ranges: Range[], bytes: number): Range[] {
  return take(
    ranges,
    bytes,
    ({ length }) => length,
    ({ offset }, from, to) => ({ offset: offset + from, length: to - from }),
  )
}

function take<Part>(
  parts: Part[],
  bytes: number,
  lengthOf: (part: Part) => number,
  slice: (part: Part, from: number, to: number) => Part,
): Part[] {
  const taken: Part[] = []
  for (let left = bytes, [part] = parts; part && left > 0; [part] = parts) {
    const length = lengthOf(part)
    taken.push(slice(part, 0, Math.min(left, length)))
    if (left < length) parts[0] = slice(part, left, length)
    else parts.shift()
    left -= length
  }
  return taken
}
