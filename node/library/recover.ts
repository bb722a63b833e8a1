import { existsSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { PrivateKey } from '@libp2p/interface'
import type { Download, OperationOptions } from '../../protocol/api.ts'
import type { Configuration } from '../../protocol/configuration.ts'
import type { Disk } from '../../protocol/environment.ts'
import { InvalidInputError, TooFewPeersError } from '../../protocol/errors.ts'
import { areEnough, OfflineReader, type RecoveredDisk } from '../../protocol/member/recovery.ts'
import { quoted } from '../../protocol/names.ts'
import { storedStanding } from '../../protocol/peer/vote-state.ts'
import { openTables } from '../../protocol/tables/tables.ts'
import { diskOf, pathsIn } from '../disk/directory.ts'
import { FileStore } from '../disk/file-store.ts'
import { MANIFEST_FILE, readManifest } from '../disk/manifest.ts'
import type { RowStore } from '../disk/row-store.ts'
import { DirectoryInUseError } from '../errors.ts'
import { identityOf } from '../fleet/keys.ts'
import { tryLock } from '../os/lock.ts'
import { silentLog, systemClock, systemRandom } from '../os/system.ts'
import { openRowsCopy, openSalvagedRows } from './recovery-rows.ts'

/** A peer's directory, and the identity that opens its key share. */
export interface RecoverySource {
  directory: string
  privateKey: PrivateKey
  /** The one that the member began with. It is needed only if the directory's manifest is damaged. */
  configuration?: Configuration
}

export interface DamagedSource {
  directory: string
  /** It names the file. */
  reason: string
  /** Too few whole directories were given, so what is left of this one is read. Objects may then be missing or old. */
  isUsed: boolean
}

export interface Recovery {
  /** The directories that are not whole. */
  damaged: DamagedSource[]
  /** Every object, in no particular order. Reading one may fail without affecting the others. */
  objects(options?: OperationOptions): AsyncIterable<Download>
  close(): Promise<void>
}

/**
 * Opens a store from the directories of r or more stopped peers, with no network. It changes none of them, and leaves
 * a damaged one out as long as r whole ones remain.
 */
export async function openRecovery(sources: readonly RecoverySource[]): Promise<Recovery> {
  const { peers, damaged } = await identifyPeers(sources)
  const scratch = await mkdtemp(join(tmpdir(), 'rwmesh-recover-'))
  const closers: (() => unknown)[] = [() => rm(scratch, { recursive: true, force: true })]
  const close = async () => {
    for (const closer of closers.splice(0).reverse()) await closer()
  }
  const disks: RecoveredDisk[] = []
  const use = ({ directory, ...member }: StoppedPeer, rows: RowStore): RecoveredDisk => {
    closers.push(() => rows.close())
    const disk = withReadOnlyFiles(diskOf(rows, new FileStore(pathsIn(directory).files)))
    disks.push({ ...member, disk })
    return { ...member, disk }
  }
  try {
    const whole: RecoveredDisk[] = []
    const refused: { peer: StoppedPeer; reason: string }[] = []
    const waiting: DamagedSource[] = []
    for (const peer of peers) {
      const { directory } = peer
      closers.push(keepStopped(directory))
      const rows = await openRowsCopy(directory, await mkdtemp(join(scratch, 'rows-')))
      if (typeof rows === 'string') refused.push({ peer, reason: rows })
      else if (storedStanding(openTables(rows)) !== 'rebuilding') whole.push(use(peer, rows))
      else {
        use(peer, rows)
        waiting.push({ directory, reason: `${pathsIn(directory).rows} waits to be rebuilt`, isUsed: true })
      }
    }
    const isShort = !areEnough(whole)
    if (isShort) damaged.push(...waiting)
    for (const { peer, reason } of refused) {
      const rows = isShort && (await openSalvagedRows(peer.directory, await mkdtemp(join(scratch, 'rows-'))))
      if (rows) use(peer, rows)
      damaged.push({ directory: peer.directory, reason, isUsed: Boolean(rows) })
    }
    if (disks.length === 0) {
      const reasons = damaged.map(({ reason }) => reason)
      throw new TooFewPeersError(['none of the folders holds symbols', ...reasons].join('; '), [])
    }
    const environment = { clock: systemClock, random: systemRandom, log: silentLog }
    const reader = await OfflineReader.open(disks, environment, { areWhole: !isShort })
    closers.push(() => reader.close())
    return { damaged, objects: (options) => reader.objects(options), close }
  } catch (error) {
    await close()
    throw error
  }
}

type StoppedPeer = Omit<RecoveredDisk, 'disk'> & { directory: string }

/** Each peer once. One that has lost its manifest goes by the configuration that it was given, or by another's. */
async function identifyPeers(sources: readonly RecoverySource[]) {
  const damaged: DamagedSource[] = []
  const leaveOut = (directory: string, reason: string) =>
    void damaged.push({ directory, reason, isUsed: false })
  const readable: (RecoverySource & { stored?: Configuration })[] = []
  for (const source of sources) {
    await readManifest(source.directory).then(
      (manifest) => readable.push({ ...source, stored: manifest?.configuration }),
      (error) => leaveOut(source.directory, error.message),
    )
  }
  const known = readable.flatMap(({ stored }) => stored ?? []).sort((a, b) => b.epoch - a.epoch)
  const storeId = (known[0] ?? readable.find(({ configuration }) => configuration)?.configuration)?.storeId
  if (storeId === undefined) {
    const reasons = damaged.map(({ reason }) => reason)
    throw new InvalidInputError(['none of the folders holds a store', ...reasons].join('; '))
  }

  const peers = new Map<string, StoppedPeer>()
  for (const { directory, privateKey, stored, configuration: given } of readable) {
    if ((stored ?? given ?? { storeId }).storeId !== storeId)
      throw new InvalidInputError(`${quoted(directory)} is not of the same store as the others`)
    const identity = identityOf(privateKey)
    const entryIn = ({ members }: Configuration) => members.find(({ id }) => id === identity.id)
    const configuration = (stored ? [stored] : [...(given ? [given] : []), ...known]).find(entryIn)
    if (!configuration) {
      const manifest = join(directory, MANIFEST_FILE)
      leaveOut(directory, stored ? `${manifest} is not of that key` : `${manifest} is damaged or missing`)
    } else if (entryIn(configuration)?.role !== 'client' && !peers.has(identity.id)) {
      peers.set(identity.id, { directory, configuration, identity })
    }
  }
  return { peers: [...peers.values()], damaged }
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
