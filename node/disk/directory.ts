import { existsSync } from 'node:fs'
import { mkdir, readdir, rm } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import type { Configuration } from '../../protocol/configuration.ts'
import type { Disk, Log } from '../../protocol/environment.ts'
import { quoted } from '../../protocol/names.ts'
import { withoutVote } from '../../protocol/peer/vote-state.ts'
import { openTables } from '../../protocol/tables/tables.ts'
import { DirectoryInUseError } from '../errors.ts'
import { flushFolder } from '../os/durable.ts'
import { isOutOfSpace } from '../os/free-space.ts'
import { tryLock } from '../os/lock.ts'
import { silentLog } from '../os/system.ts'
import { FaultWatch } from './fault-watch.ts'
import { FileStore } from './file-store.ts'
import { LastEntry } from './last-entry.ts'
import { claimDirectory, configurationOf, MANIFEST_FILE, raiseFormat } from './manifest.ts'
import { prepareRows } from './prepare-rows.ts'
import { Reserve } from './reserve.ts'
import { Room } from './room.ts'
import { logFilesOf } from './row-log.ts'
import { RowStore, type RowStoreOptions } from './row-store.ts'
import { noteIncident } from './set-aside.ts'
import { StrayFiles } from './stray-files.ts'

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
): Promise<{ configuration: Configuration; disk: Disk; strays: StrayFiles; close(): Promise<void> }> {
  const paths = pathsIn(directory)
  await mkdir(paths.files, { recursive: true, mode: 0o700 })
  const unlock = tryLock(paths.lock)
  if (!unlock) throw new DirectoryInUseError(`${quoted(directory)} is in use by another node`)
  try {
    await rm(paths.spool, { recursive: true, force: true })
    await mkdir(paths.spool, { mode: 0o700 }).catch((error) => {
      if (!isOutOfSpace(error)) throw error
    })
    const reserve = new Reserve(directory)
    const { configuration, noteCleanStop } = await reserve.ballast.spendOn(() =>
      prepareDirectory(directory, memberId, offered, log),
    )
    const file = basename(paths.rows)
    const faults = new FaultWatch(() => {
      log.error({ file }, 'the database is damaged, and the next start will mend it')
      void noteIncident(directory, { file, finding: 'cannot be read or written', remedy: 'restart' })
    })
    const options: RowStoreOptions = {
      reserve,
      // A full disk must not keep a peer from starting. It stays in the format that has no log.
      withoutLog: await raiseFormat(directory).then(
        () => false,
        () => true,
      ),
      onSaveFailure(error) {
        log.error({ cause: Object(error).code }, 'could not save the log of rows')
        faults.note(error)
      },
    }
    const rows = await reserve.ballast.spendOn(async () => new RowStore(paths.rows, options))
    const strays = new StrayFiles(
      paths.files,
      faults.watch(diskOf(rows, new FileStore(paths.files), reserve)),
    )
    const { disk } = strays
    try {
      await Promise.all([flushFolder(directory), flushFolder(dirname(resolve(directory)))])
      if (rows.hasLostCommits) {
        log.warn({ file }, 'the log of rows has a gap, so this member does not vote until it is rebuilt')
        const finding = `has lost its latest changes, which were in ${file}-wal-*`
        await noteIncident(directory, { file, finding, remedy: 'rebuild' })
        await disk.commit([withoutVote(openTables(disk))])
      }
    } catch (error) {
      await rows.close()
      throw error
    }
    const close = async () => {
      await rows.close()
      if (!faults.hasSeenFault) await noteCleanStop()
    }
    return { configuration, disk, strays, close: () => close().finally(unlock) }
  } catch (error) {
    unlock()
    throw error
  }
}

/** Makes or mends the database and the manifest. The manifest comes last, so that it proves that there was a database. */
async function prepareDirectory(
  directory: string,
  memberId: string,
  offered: Configuration | undefined,
  log: Log,
) {
  const paths = pathsIn(directory)
  const { configuration, isStored } = await configurationOf(directory, memberId, offered)
  const hasManifest = existsSync(join(directory, MANIFEST_FILE))
  const isNew =
    !hasManifest &&
    new LastEntry(paths.rows).read() === 0 &&
    logFilesOf(paths.rows).length === 0 &&
    (await readdir(paths.files)).length === 0
  const canBeRebuilt = configuration.code.n > configuration.code.r
  const noteCleanStop = await prepareRows(paths.rows, { isNew, canBeRebuilt, log })
  if (!isStored) await claimDirectory(directory, memberId, configuration)
  if (!isStored && !isNew) {
    const damage = { file: MANIFEST_FILE, finding: hasManifest ? 'is damaged' : 'is missing' }
    log.warn(damage, 'wrote the manifest again')
    await noteIncident(directory, { ...damage, remedy: 'restored' })
  }
  return { configuration, noteCleanStop }
}

/** With no `reserve`, as for a copy that is only read, it never counts as full. */
export function diskOf(rows: RowStore, files: FileStore, reserve?: Reserve): Disk {
  const room = reserve && new Room(rows, reserve)
  return {
    get: rows.get.bind(rows),
    keys: rows.keys.bind(rows),
    commit: room?.commit ?? rows.commit.bind(rows),
    read: files.read.bind(files),
    write: (...args) => files.write(...args).catch(reserve?.noteFailure),
    truncate: files.truncate.bind(files),
    flush: files.flush.bind(files),
    remove: files.remove.bind(files),
    hasRoom: room?.hasRoom ?? (async () => true),
    isFull: room?.isFull ?? (async () => false),
  }
}
