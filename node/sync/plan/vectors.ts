/**
 * A version vector says which edits of one path have been seen: for each writer, those up to a count.
 *
 * A writer is one run of one folder, with a random id. So a member that has lost its home, was put back from a backup,
 * or runs twice, never gives two edits the same id. The store is a writer too, whose counts are its versions.
 */
export type Vector = Readonly<Record<string, number>>

export interface EditId {
  writer: string
  count: number
}

export const STORE = 'store'
export const WRITER_BYTES = 6
/** A vector must fit into an object's attributes. An edit that it has forgotten counts as unseen, and so is kept. */
export const MAX_WRITERS = 32

const ID = /^([\da-f]{12}|store)\.([1-9]\d{0,13})$/

export function idOf({ writer, count }: EditId): string {
  return `${writer}.${count}`
}

export function parseId(text: string): EditId | undefined {
  const [, writer, count] = ID.exec(text) ?? []
  return writer === undefined ? undefined : { writer, count: Number(count) }
}

export function isSameId(a: EditId, b: EditId | undefined): boolean {
  return a.writer === b?.writer && a.count === b.count
}

export function vectorOf({ writer, count }: EditId): Vector {
  return { [writer]: count }
}

export function hasSeen(seen: Vector, { writer, count }: EditId): boolean {
  return (seen[writer] ?? 0) >= count
}

export function includes(seen: Vector, other: Vector): boolean {
  return Object.entries(other).every(([writer, count]) => hasSeen(seen, { writer, count }))
}

/** Higher than that of every edit that was seen, so that counts also tell which writers were heard longest ago. */
export function nextCount(seen: Vector): number {
  return Math.max(0, ...Object.values(seen)) + 1
}

/** Beyond `MAX_WRITERS` it forgets the lowest counts, but never the store's or that of `kept`. */
export function union(kept: EditId, ...vectors: (Vector | undefined)[]): Vector {
  const all: Record<string, number> = { [kept.writer]: kept.count }
  for (const vector of vectors)
    for (const writer in vector) all[writer] = Math.max(all[writer] ?? 0, vector[writer] ?? 0)
  const others = Object.keys(all).filter((writer) => writer !== STORE && writer !== kept.writer)
  if (others.length < MAX_WRITERS) return all
  others.sort((a, b) => (all[b] ?? 0) - (all[a] ?? 0) || (a < b ? -1 : 1))
  for (const writer of others.slice(MAX_WRITERS - 1)) delete all[writer]
  return all
}

export function formatVector(seen: Vector): string {
  return Object.entries(seen)
    .map(([writer, count]) => idOf({ writer, count }))
    .join(' ')
}

export function parseVector(text: string): Vector | undefined {
  const ids = text === '' ? [] : text.split(' ', MAX_WRITERS + 2).map(parseId)
  if (ids.length > MAX_WRITERS + 1) return undefined
  const seen: Record<string, number> = {}
  for (const id of ids) {
    if (!id) return undefined
    seen[id.writer] = id.count
  }
  return seen
}
