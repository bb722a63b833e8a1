import { openLmdb } from '../../disk/lmdb.ts'
import { unknownFormat } from '../../os/files.ts'
import { attempt } from '../errors.ts'

const FORMAT = 1
const FORMAT_ROW = 'numbers:format'
const KINDS: unknown[] = ['file', 'link', 'folder']

type Fields = Record<string, unknown>

const isEntry = ({ kind, size }: Fields) => KINDS.includes(kind) && typeof size === 'number'
const hasVersion = ({ version }: Fields) => Number.isInteger(version)
const isSynced = (row: Fields) => isEntry(row) && hasVersion(row) && typeof row.identity === 'string'

/** By table. */
const SHAPES = new Map<string, (row: Fields) => boolean>(
  Object.entries({
    synced: isSynced,
    deleted: isSynced,
    sent: ({ local, origin }: Fields) => isEntry(Object(local)) && origin instanceof Object,
    remote: (row: Fields) => hasVersion(row) && (!row.entry || Object(row.entry).version === row.version),
    ids: hasVersion,
    blocks: ({ blocks }: Fields) => blocks instanceof Uint8Array,
    intents: ({ path }: Fields) => typeof path === 'string',
    numbers: (row: Fields) => row instanceof Number,
    texts: (row: Fields) => row instanceof String,
  }),
)

/**
 * The rows of a ledger from before ledgers were sealed, or undefined if it is damaged. It has no checksums, so damage shows
 * only as a row of the wrong shape, or as rows that contradict each other.
 */
export async function readPlainLedger(path: string): Promise<Map<string, unknown> | undefined> {
  const lmdb = openLmdb<unknown, string>({ path })
  const rows = attempt(() => new Map(lmdb.getRange().map(({ key, value }) => [String(key), value] as const)))
  // Bytes that are not UTF-8 are read as U+FFFD. A real name may have that too, and is then found under it.
  const isGarbled = (key: string) => key.includes('\ufffd') && !attempt(() => lmdb.doesExist(key))
  const hasGarbled = [...(rows?.keys() ?? [])].some(isGarbled)
  await lmdb.close()
  if (!rows || hasGarbled) return undefined
  const format = rows.get(FORMAT_ROW)
  if (typeof format === 'number' && format > FORMAT) throw unknownFormat(path, format, FORMAT)
  rows.delete(FORMAT_ROW)
  for (const [key, value] of rows) {
    const [table = ''] = key.split(':', 1)
    if (!SHAPES.get(table)?.(Object(value))) return undefined
    // A synced file that the store never had would pass for one that others have deleted.
    const isInStore = table === 'synced' && Object(value).version > 0
    if (isInStore && !rows.has(`remote${key.slice(table.length)}`)) return undefined
  }
  return rows
}
