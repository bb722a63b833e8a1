import { type Key, open, type RootDatabase, type RootDatabaseOptionsWithPath } from 'lmdb'

/** Opens a database of one file. It turns `overlappingSync` off, with which a commit would resolve before it is flushed. */
export function openLmdb<Value, K extends Key>(options: RootDatabaseOptionsWithPath): RootDatabase<Value, K> {
  return open({ ...options, noSubdir: true, overlappingSync: false, eventTurnBatching: false })
}

/** One flushed transaction, which removes the rows that have no value. It has read `rows` when it returns its promise. */
export async function writeBatch<Value, K extends Key>(
  lmdb: RootDatabase<Value, K>,
  rows: Iterable<readonly [K, Value | undefined]>,
): Promise<void> {
  try {
    await lmdb.batch(() => {
      for (const [key, value] of rows) void (value === undefined ? lmdb.remove(key) : lmdb.put(key, value))
    })
  } catch (error) {
    // LMDB rejects a second promise with the cause, which must not go unhandled.
    throw (await Object(error).commitError?.catch((cause: unknown) => cause)) ?? error
  }
}
