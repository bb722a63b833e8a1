import type {
  ListedParcel,
  ObjectRecord,
  ObjectState,
  Offer,
  Part,
  Request,
  Response,
} from '../schema/index.ts'
import {
  BULK,
  type Direction,
  type Kind,
  payloadBytes,
  type Question,
  totalLength,
} from '../wire/messages.ts'

export const DIRECTIONS = ['upload', 'download'] as const

/** About how many bytes a request and its answer put on the network. Estimated, since encoding twice would cost more. */
export interface Cost extends Record<Direction, number> {
  /** Set if it moves symbols or deltas. The scheduler treats all else as control messages, pages of records too. */
  bulk: Direction | undefined
}

const REQUEST_BYTES = 200
const RESPONSE_BYTES = 80
/** For an answer whose records are not known yet. */
const TYPICAL_RECORD_BYTES = 600
const CONTENT_READ_BYTES = 60
const MEMBER_ID_BYTES = 60

function cost(requestBytes: number, responseBytes: number, bulk?: Direction): Cost {
  return { upload: REQUEST_BYTES + requestBytes, download: RESPONSE_BYTES + responseBytes, bulk }
}

const PLAIN = cost(0, 0)
const LOOKUP = cost(0, TYPICAL_RECORD_BYTES)

const COSTS: { [K in Kind]?: (question: Question<K>) => Cost } = {
  stage: ({ base, extents }) => cost(recordBytes(base) + payloadBytes(extents), 0, BULK.stage),
  repair: ({ record, extents }) => cost(recordBytes(record) + payloadBytes(extents), 0, BULK.repair),
  symbol: ({ record, ranges }) =>
    cost(recordBytes(record), totalLength(ranges), ranges.length > 0 ? BULK.symbol : undefined),
  readSmall: ({ reads }) => cost(0, totalLength(reads), BULK.readSmall),
  accept: ({ base, record }) => cost(recordBytes(base) + recordBytes(record), 0),
  commit: ({ record }) => cost(recordBytes(record), 0),
  reinstate: ({ object }) => cost(stateBytes(object?.state), 0),
  read: () => LOOKUP,
  prepare: () => LOOKUP,
  list: () => LOOKUP,
  feed: () => LOOKUP,
  history: () => LOOKUP,
  offers: () => LOOKUP,
  content: ({ reads }) => cost(CONTENT_READ_BYTES * reads.length, totalLength(reads), BULK.content),
  listParcels: () => LOOKUP,
  putParcel: ({ bytes }) => cost(bytes.length, 0, BULK.putParcel),
  getParcel: ({ length }) => cost(0, length, BULK.getParcel),
  card: ({ card }) => (card ? cost(card.length, 0) : LOOKUP),
}

export function costOf<K extends Kind>(kind: K, question: Question<K>): Cost {
  return COSTS[kind]?.(question) ?? PLAIN
}

/** Of a request as it arrives, which may be a bundle. */
export function requestBytes(request: Request): number {
  const { bundle, symbol, repair, content, putParcel, card } = request
  if (content) return costOf('content', content).upload
  if (putParcel) return costOf('putParcel', putParcel).upload
  if (card) return costOf('card', card).upload
  if (bundle) return bundle.parts.reduce((sum, part) => sum + partCost(part).upload, 0)
  return (symbol ? costOf('symbol', symbol) : repair ? costOf('repair', repair) : partCost(request)).upload
}

export function responseBytes(response: Response): number {
  const { bundle, prepare, read, symbol, readSmall, list, feed, history, offers } = response
  let bytes = RESPONSE_BYTES + stateBytes(prepare?.state ?? read) + ((symbol ?? readSmall)?.bytes.length ?? 0)
  if (response.content) bytes += payloadBytes(response.content.parts)
  if (bundle) for (const part of bundle.parts) bytes += stateBytes(part.prepare?.state)
  const page = list ?? feed
  if (page) for (const { state } of page.objects) bytes += stateBytes(state)
  if (history) for (const { record } of history.records) bytes += recordBytes(record)
  for (const each of offers?.pages ?? []) for (const offer of each.offers) bytes += offerBytes(offer)
  bytes += (response.getParcel?.bytes ?? response.card?.card)?.length ?? 0
  for (const parcel of response.listParcels?.parcels ?? []) bytes += listedParcelBytes(parcel)
  return bytes + MEMBER_ID_BYTES * (response.listParcels?.cards.length ?? 0)
}

export function listedParcelBytes({ takenBy }: ListedParcel): number {
  return 60 + MEMBER_ID_BYTES * (1 + takenBy.length)
}

export function offerBytes({ name, otherName, seen, author, entry, replaced, losers }: Offer): number {
  const texts = Buffer.byteLength(name + otherName + author) + seen.length + (entry?.privacy.length ?? 0)
  return 140 + texts + 100 * replaced.length + 24 * losers.length
}

function partCost({ stage, accept, commit }: Part): Cost {
  if (stage) return costOf('stage', stage)
  if (accept) return costOf('accept', accept)
  return commit ? costOf('commit', commit) : PLAIN
}

function stateBytes(state: ObjectState | undefined): number {
  return state ? recordBytes(state.committed) + recordBytes(state.accepted) : 0
}

function recordBytes(record: ObjectRecord | undefined): number {
  return record ? 120 + record.sealed.length + 42 * record.holdings.length : 0
}
