import { readFile, rm } from 'node:fs/promises'
import { withoutVote } from '../../protocol/peer/vote-state.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { openTables } from '../../protocol/tables/tables.ts'
import { unlessMissing } from '../os/files.ts'
import { Database, SAVED_ENTRY } from './database.ts'
import { parseEntryNumber } from './last-entry.ts'
import { CAN_READ_PAGES, walkPages } from './lmdb-pages.ts'
import { type Changes, entriesAfter } from './log-entry.ts'
import { logFilesOf, numberPastLog } from './row-log.ts'
import { isUnderItsKey } from './rows-check.ts'

const BATCH_BYTES = 8 * 2 ** 20

/**
 * Makes a database at `target` that does not vote, with every row that can still be read from the `damaged` one, and
 * from the log of the database at `path`. These rows may be all that is left if the other peers have trouble too.
 */
export function salvageRows(path: string, damaged: string | undefined, target: string): Promise<void> {
  return createRows(target, async (database) => {
    // The old log files must not be replayed on top of it, nor count as a gap.
    const entry = numberPastLog(path)
    const saved = damaged !== undefined && CAN_READ_PAGES ? await copyReadableRows(damaged, database) : 0
    for (const file of logFilesOf(path).sort()) {
      const bytes = await readFile(file).catch(() => Buffer.alloc(0))
      const changes = [...entriesAfter(bytes, saved)].flatMap((logged) => [...logged.changes])
      await database.save(changes, entry)
    }
    const { key, value } = withoutVote(openTables({ get: () => undefined, keys: () => [] }))
    await database.save([[key, value]], entry)
  })
}

/** Makes a database in place of any file at `path`, and closes it. If `fill` fails, nothing is left. */
export async function createRows(path: string, fill: (database: Database) => Promise<void>): Promise<void> {
  await rm(path, { force: true })
  try {
    const database = new Database(path)
    await fill(database).finally(() => database.close())
  } catch (error) {
    await rm(path, { force: true })
    throw error
  } finally {
    await rm(`${path}-lock`, { force: true })
  }
}

/** Gives the number of the last log entry that the damaged database includes, or 0 if that is lost. */
async function copyReadableRows(damaged: string, database: Database): Promise<number> {
  let batch: Changes = new Map()
  let [batchBytes, saved] = [0, 0]
  const save = () => {
    const saving = database.save(batch, 0)
    batch = new Map()
    batchBytes = 0
    return saving
  }
  const onRow = (stored: Buffer, read: () => Buffer) => {
    const [key, value] = [stored.toString(), read()]
    if (key === SAVED_ENTRY) saved = parseEntryNumber(value.toString())
    else if (isUnderItsKey(key, () => value)) batch.set(key, value)
    batchBytes += stored.length + value.length
    return batchBytes >= BATCH_BYTES ? save() : undefined
  }
  await unlessMissing(walkPages(damaged, { onRow, onFault: ignore }))
  await save()
  return saved
}
