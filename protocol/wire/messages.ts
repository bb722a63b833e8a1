import type { Part, Request, Response } from '../schema/index.ts'

export const ENVELOPE_FIELDS = ['id', 'storeId', 'term', 'mark', 'incarnation', 'incarnationsDigest'] as const

export type Kind = Exclude<keyof Request, (typeof ENVELOPE_FIELDS)[number]>
/** As the node that asks sees it. */
export type Direction = 'upload' | 'download'
export type Question<K extends Kind> = NonNullable<Request[K]>
export type Answer<K extends Kind> = NonNullable<Response[K]>

/** The kinds that go from one member to one other, beside the store: see `Neighbours`. */
export const NEIGHBOUR_KINDS = [
  'offers',
  'news',
  'content',
  'listParcels',
  'putParcel',
  'getParcel',
  'releaseParcels',
  'card',
] as const satisfies Kind[]
export type NeighbourKind = (typeof NEIGHBOUR_KINDS)[number]

export function isForNeighbour(kind: Kind): kind is NeighbourKind {
  return (NEIGHBOUR_KINDS as readonly Kind[]).includes(kind)
}

export const PART_KINDS = ['prepare', 'stage', 'accept', 'commit'] as const satisfies (keyof Part)[]

/** The kinds that may carry or fetch a lot, and in which direction, as the asker sees it. */
export const BULK: { readonly [K in Kind]?: Direction } = {
  stage: 'upload',
  repair: 'upload',
  symbol: 'download',
  readSmall: 'download',
  list: 'download',
  history: 'download',
  feed: 'download',
  offers: 'download',
  content: 'download',
  listParcels: 'download',
  putParcel: 'upload',
  getParcel: 'download',
}
const BULK_KINDS = Object.keys(BULK) as Kind[]

/** Undefined for a request that is small both ways. The parts of a bundle are all of one kind. */
export function bulkDirectionOf(request: Request): Direction | undefined {
  if (request.bundle?.parts[0]?.stage) return BULK.stage
  const kind = BULK_KINDS.find((each) => request[each])
  return kind && BULK[kind]
}

export function totalLength(parts: readonly { length: number }[]): number {
  return parts.reduce((sum, { length }) => sum + length, 0)
}

export function payloadBytes(extents: readonly { bytes: Uint8Array }[]): number {
  return totalLength(extents.map(({ bytes }) => bytes))
}

/** Whether a request may come from a member that the receiver has not heard of, or from a newcomer. */
export function isBootstrap(request: Request): boolean {
  return (request.configure ?? request.join) !== undefined
}
