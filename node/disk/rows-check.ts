import { createHash } from 'node:crypto'
import { readFile, rm, stat, writeFile } from 'node:fs/promises'
import { ignore } from '../../protocol/support/waiting.ts'
import { Table } from '../../protocol/tables/tables.ts'
import { SAVED_ENTRY } from './database.ts'
import { checkLmdb, type LmdbVerdict } from './lmdb-check.ts'
import { readMetaPages } from './lmdb-pages.ts'

/** A database up to this size is read at every start, since that takes less time than the rest of the start. */
const SMALL_BYTES = 64 * 2 ** 20
/** Rot changes neither size nor time, so a larger one is also read at the first start after this long. */
const CHECK_EVERY_MS = 7 * 24 * 3600_000
/** A second crash within this time may come from a bad sector under a symbol, so then the symbols are read too. */
const CRASH_LOOP_MS = 3600_000

const SYMBOL_KEY = /^blob\/[0-9a-f]{32}(-cut)?$/
const OBJECT_KEY = /^object\/([0-9a-f]{32})$/

/** What one run of the node tells the next about its database. */
interface Stamp {
  checkedMs: number
  /** The last time that a start found the database other than as a clean stop had left it. */
  doubtedMs: number
  /** Only after a clean stop. */
  closedAs?: string
}

/**
 * Whether the row is known to stand under the key that it was given. One with a changed key would be missed without a
 * word. A corrupt symbol or record under its own key is noticed when it is read, and a scrub repairs it.
 */
export function isUnderItsKey(key: string, value: () => Buffer): boolean {
  if (key === SAVED_ENTRY || SYMBOL_KEY.test(key)) return true
  const stored = value()
  const row = new Table({ get: () => stored, keys: () => [] }, '', {
    encode: () => stored,
    decode: () => true,
  })
  const objectId = OBJECT_KEY.exec(key)?.[1]
  return row.intact(key) ?? (objectId !== undefined && stored.includes(objectId))
}

/** Checks the pages of a member's database, and its rows against their checksums. */
export async function checkRows(
  path: string,
  { isDoubtful, readsSymbols }: { isDoubtful: boolean; readsSymbols: boolean },
): Promise<LmdbVerdict> {
  let lostRows = 0
  const verdict = await checkLmdb(path, {
    isDoubtful,
    onRow(key, value) {
      if (!isUnderItsKey(key.toString(), value)) lostRows++
      else if (readsSymbols) value()
    },
  })
  if (verdict.state !== 'whole' || lostRows === 0) return verdict
  return { state: 'damaged', reason: lostRows === 1 ? 'a row is garbled' : `${lostRows} rows are garbled` }
}

/**
 * Checks the database as far as there is cause to. It counts as doubtful from now until `noteCleanStop`, so whatever
 * crashes the node is looked for at the next start. A database with other rows than a member's brings its `ownCheck`,
 * which runs at every start.
 */
export async function checkRowsAtStart(path: string, ownCheck?: typeof checkLmdb) {
  const stampFile = `${path}-checked`
  const last: Partial<Stamp> = Object(await readFile(stampFile, 'utf8').then(JSON.parse).catch(ignore))
  const now = Date.now()
  const isWithin = (ms: number, sinceMs = 0) => Math.abs(now - sinceMs) < ms
  const found = await fingerprintOf(path).catch(ignore)
  const isDoubtful = found === undefined || found.text !== last.closedAs
  const isSmall = (found?.size ?? 0) <= SMALL_BYTES
  const isDue = isDoubtful || isSmall || !isWithin(CHECK_EVERY_MS, last.checkedMs)
  const readsSymbols = isDoubtful && (isSmall || isWithin(CRASH_LOOP_MS, last.doubtedMs))

  const stamp = { checkedMs: isDue ? now : (last.checkedMs ?? 0), doubtedMs: isDoubtful ? now : 0 }
  // A stamp that cannot be written costs the next start a check, and nothing else.
  const write = (next: Stamp) => writeFile(stampFile, JSON.stringify(next), { mode: 0o600 }).catch(ignore)
  await rm(stampFile, { force: true })
  await write(stamp)
  const verdict: LmdbVerdict = ownCheck
    ? await ownCheck(path, { isDoubtful })
    : isDue
      ? await checkRows(path, { isDoubtful, readsSymbols })
      : { state: 'whole' }
  const noteCleanStop = () =>
    fingerprintOf(path).then(({ text }) => write({ ...stamp, closedAs: text }), ignore)
  return { verdict, noteCleanStop }
}

async function fingerprintOf(path: string): Promise<{ size: number; text: string }> {
  const { size, mtimeMs, ino } = await stat(path)
  const metaPages = createHash('sha256').update(readMetaPages(path)).digest('hex')
  return { size, text: `${size} ${mtimeMs} ${ino} ${metaPages}` }
}
