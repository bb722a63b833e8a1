import type { Part, Range, Request, Response } from '../schema/index.ts'

export type Kind = Exclude<keyof Request, 'id' | 'storeId' | 'term' | 'mark'>
export type Question<K extends Kind> = NonNullable<Request[K]>
export type Answer<K extends Kind> = NonNullable<Response[K]>

export const PART_KINDS = ['prepare', 'stage', 'accept', 'commit'] as const satisfies (keyof Part)[]

/** These may carry or fetch a lot, and so must not hold up the small ones. */
const BULK = ['stage', 'symbol', 'readSmall', 'repair', 'list', 'history', 'feed'] as const satisfies Kind[]
export const BULK_KINDS: ReadonlySet<Kind> = new Set(BULK)

export function isBulk(request: Request): boolean {
  return request.bundle ? request.bundle.parts[0]?.stage !== undefined : BULK.some((kind) => request[kind])
}

export function totalLength(parts: readonly { length: number }[]): number {
  return parts.reduce((sum, { length }) => sum + length, 0)
}

/** Adds a range to the last run if it follows on from it, and else as a new run. */
export function addToRuns(runs: Range[], { offset, length }: Range): void {
  const last = runs.at(-1)
  if (last && last.offset + last.length === offset) last.length += length
  else runs.push({ offset, length })
}

export function payloadBytes(extents: readonly { bytes: Uint8Array }[]): number {
  return totalLength(extents.map(({ bytes }) => bytes))
}

/** Whether a request may come from a member that the receiver has not heard of, or from a newcomer. */
export function isBootstrap(request: Request): boolean {
  return (request.configure ?? request.join) !== undefined
}
