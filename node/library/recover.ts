import { existsSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { PrivateKey } from '@libp2p/interface'
import type { Download, OperationOptions } from '../../protocol/api.ts'
import type { Configuration } from '../../protocol/configuration.ts'
import type { Disk } from '../../protocol/environment.ts'
import { InvalidInputError, TooFewPeersError } from '../../protocol/errors.ts'
import { OfflineReader, type RecoveredDisk } from '../../protocol/member/recovery.ts'
import { quoted } from '../../protocol/names.ts'
import { diskOf, pathsIn } from '../disk/directory.ts'
import { FileStore } from '../disk/file-store.ts'
import { readManifest } from '../disk/manifest.ts'
import { copyRows, RowStore } from '../disk/row-store.ts'
import { DirectoryInUseError } from '../errors.ts'
import { identityOf } from '../fleet/keys.ts'
import { tryLock } from '../os/lock.ts'
import { silentLog, systemClock, systemRandom } from '../os/system.ts'

/** A peer's directory, and the identity that opens its key share. */
export interface RecoverySource {
  directory: string
  privateKey: PrivateKey
}

export interface Recovery {
  /** Every object, in no particular order. Reading one may fail without affecting the others. */
  objects(options?: OperationOptions): AsyncIterable<Download>
  close(): Promise<void>
}

/** Opens a store from the directories of r or more stopped peers, with no network. It changes none of them. */
export async function openRecovery(sources: readonly RecoverySource[]): Promise<Recovery> {
  const fallback = await sharedConfiguration(sources)
  const scratch = await mkdtemp(join(tmpdir(), 'rwmesh-recover-'))
  const closers: (() => unknown)[] = [() => rm(scratch, { recursive: true, force: true })]
  const close = async () => {
    for (const closer of closers.splice(0).reverse()) await closer()
  }
  try {
    const disks = new Map<string, RecoveredDisk>()
    for (const { directory, privateKey } of sources) {
      const identity = identityOf(privateKey)
      const configuration = (await readManifest(directory))?.configuration ?? fallback
      const member = configuration.members.find(({ id }) => id === identity.id)
      if (!member) throw new InvalidInputError(`${quoted(directory)} is not of the same store as the others`)
      const paths = pathsIn(directory)
      if (member.role === 'client' || disks.has(member.id)) continue
      if (!existsSync(paths.rows))
        throw new InvalidInputError(`${quoted(directory)} has lost its records; leave it out`)

      closers.push(keepStopped(directory))
      // Even a reader of LMDB writes to its lock file, and a peer notes what it learns from the others.
      const copy = join(scratch, `${disks.size}.mdb`)
      await copyRows(paths.rows, copy)
      const rows = new RowStore(copy)
      closers.push(() => rows.close())
      const disk = withReadOnlyFiles(diskOf(rows, new FileStore(paths.files)))
      disks.set(member.id, { configuration, identity, disk })
    }
    if (disks.size === 0) throw new TooFewPeersError('none of the folders holds symbols', [])
    const reader = await OfflineReader.open([...disks.values()], {
      clock: systemClock,
      random: systemRandom,
      log: silentLog,
    })
    closers.push(() => reader.close())
    return { objects: (options) => reader.objects(options), close }
  } catch (error) {
    await close()
    throw error
  }
}

/** The newest of the manifests' configurations, for a folder that has lost its own. */
async function sharedConfiguration(sources: readonly RecoverySource[]): Promise<Configuration> {
  let shared: Configuration | undefined
  for (const { directory } of sources) {
    const configuration = (await readManifest(directory))?.configuration
    if (shared && configuration && shared.storeId !== configuration.storeId) {
      throw new InvalidInputError(`${quoted(directory)} is not of the same store as the others`)
    }
    if (configuration && configuration.epoch > (shared?.epoch ?? 0)) shared = configuration
  }
  if (!shared) throw new InvalidInputError('none of the folders holds a store')
  return shared
}

/** A copy of a running peer's rows could be torn. */
function keepStopped(directory: string): () => void {
  const { lock } = pathsIn(directory)
  let unlock: (() => void) | undefined = () => {}
  try {
    if (existsSync(lock)) unlock = tryLock(lock)
  } catch {
    // Read-only media cannot be locked, and no node can be running on them.
  }
  if (!unlock)
    throw new DirectoryInUseError(`${quoted(directory)} is in use by a running node; stop it first`)
  return unlock
}

/** A delta that cannot be folded in stays pending, and reads go through it. */
function withReadOnlyFiles(disk: Disk): Disk {
  const refuse = () => Promise.reject(Object.assign(new Error('read-only'), { code: 'EROFS' }))
  return { ...disk, write: refuse, truncate: refuse, flush: refuse, remove: refuse }
}
