import { mkdir, rm } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import type { Configuration } from '../../protocol/configuration.ts'
import type { Disk, Log } from '../../protocol/environment.ts'
import { quoted } from '../../protocol/names.ts'
import { withoutVote } from '../../protocol/peer/vote-state.ts'
import { openTables } from '../../protocol/tables/tables.ts'
import { DirectoryInUseError } from '../errors.ts'
import { flushFolder } from '../os/durable.ts'
import { tryLock } from '../os/lock.ts'
import { silentLog } from '../os/system.ts'
import { FileStore } from './file-store.ts'
import { claimDirectory, raiseFormat } from './manifest.ts'
import { RowStore } from './row-store.ts'

export function pathsIn(directory: string) {
  return {
    lock: join(directory, 'lock'),
    rows: join(directory, 'rows.mdb'),
    files: join(directory, 'files'),
    spool: join(directory, 'spool'),
    addresses: join(directory, 'addresses.json'),
  }
}

/** Opens a member's directory for this process alone, creating it if need be. */
export async function openDirectory(
  directory: string,
  memberId: string,
  offered?: Configuration,
  log: Log = silentLog,
): Promise<{ configuration: Configuration; disk: Disk; close(): Promise<void> }> {
  const paths = pathsIn(directory)
  await mkdir(paths.files, { recursive: true, mode: 0o700 })
  const unlock = tryLock(paths.lock)
  if (!unlock) throw new DirectoryInUseError(`${quoted(directory)} is in use by another node`)
  try {
    const configuration = await claimDirectory(directory, memberId, offered)
    await rm(paths.spool, { recursive: true, force: true })
    await mkdir(paths.spool, { mode: 0o700 })
    const rows = new RowStore(paths.rows, {
      // A full disk must not keep a peer from starting. It stays in the format that has no log.
      withoutLog: await raiseFormat(directory).then(
        () => false,
        () => true,
      ),
      onSaveFailure: (error) => log.error({ cause: Object(error).code }, 'could not save the log of rows'),
    })
    const disk = diskOf(rows, new FileStore(paths.files))
    try {
      await Promise.all([flushFolder(directory), flushFolder(dirname(resolve(directory)))])
      if (rows.hasLostCommits) {
        log.warn({}, 'the log of rows has a gap, so this member does not vote until it is rebuilt')
        await disk.commit([withoutVote(openTables(disk))])
      }
    } catch (error) {
      await rows.close()
      throw error
    }
    return { configuration, disk, close: () => rows.close().finally(unlock) }
  } catch (error) {
    unlock()
    throw error
  }
}

export function diskOf(rows: RowStore, files: FileStore): Disk {
  return {
    get: rows.get.bind(rows),
    keys: rows.keys.bind(rows),
    commit: rows.commit.bind(rows),
    read: files.read.bind(files),
    write: files.write.bind(files),
    truncate: files.truncate.bind(files),
    flush: files.flush.bind(files),
    remove: files.remove.bind(files),
    hasRoom: files.hasRoom.bind(files),
    isFull: files.isFull.bind(files),
  }
}
