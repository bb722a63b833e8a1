import { payloadBytes, totalLength } from '../messages.ts'
import type { ObjectRecord, ObjectState, Part, PartReply, Request, Response } from '../schema/index.ts'

/** As the node that asks sees it. */
export type Direction = 'upload' | 'download'
export const DIRECTIONS = ['upload', 'download'] as const

/** About how many bytes a request and its answer put on the network. Estimated, since encoding twice would cost more. */
export type Cost = Record<Direction, number>

const REQUEST_BYTES = 200
const RESPONSE_BYTES = 80
/** For an answer whose records are not known yet. */
const TYPICAL_RECORD_BYTES = 600

/** The direction in which a request moves symbols or deltas. Without one, it is a control message. */
export function directionOf({ stage, repair, symbol, glance }: Request): Direction | undefined {
  if (stage ?? repair) return 'upload'
  return glance || symbol?.ranges.length ? 'download' : undefined
}

export function costOf(request: Request): Cost {
  const { symbol, glance, read, prepare, list, feed, history } = request
  const records = (read ?? prepare ?? list ?? feed ?? history) ? TYPICAL_RECORD_BYTES : 0
  return {
    upload: requestBytes(request),
    download: RESPONSE_BYTES + records + totalLength(symbol?.ranges ?? glance?.glimpses ?? []),
  }
}

export function requestBytes(request: Request): number {
  const { bundle, symbol, repair, reinstate } = request
  return (
    REQUEST_BYTES +
    sum(bundle?.parts ?? [request], partBytes) +
    recordBytes((symbol ?? repair)?.record) +
    stateBytes(reinstate?.object?.state) +
    (repair ? payloadBytes(repair.extents) : 0)
  )
}

export function responseBytes(response: Response): number {
  const { bundle, symbol, glance, read, list, feed, history } = response
  return (
    RESPONSE_BYTES +
    sum<PartReply>(bundle?.parts ?? [response], ({ prepare }) => stateBytes(prepare?.state)) +
    ((symbol ?? glance)?.bytes.length ?? 0) +
    stateBytes(read) +
    sum((list ?? feed)?.objects ?? [], ({ state }) => stateBytes(state)) +
    sum(history?.records ?? [], ({ record }) => recordBytes(record))
  )
}

function partBytes({ stage, accept, commit }: Part): number {
  if (stage) return recordBytes(stage.base) + payloadBytes(stage.extents)
  return recordBytes(accept?.base) + recordBytes((accept ?? commit)?.record)
}

function stateBytes(state: ObjectState | undefined): number {
  return recordBytes(state?.committed) + recordBytes(state?.accepted)
}

function recordBytes(record: ObjectRecord | undefined): number {
  return record ? 120 + record.sealed.length + 42 * record.holdings.length : 0
}

function sum<Item>(items: readonly Item[], bytesOf: (item: Item) => number): number {
  return items.reduce((total, item) => total + bytesOf(item), 0)
}
