import { existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import zlib from 'node:zlib'
import type { Configuration } from '../../protocol/configuration.ts'
import type { Disk } from '../../protocol/environment.ts'
import type { Member } from '../../protocol/member/member.ts'
import type { Mark } from '../../protocol/schema/index.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { writeJson } from '../os/durable.ts'
import { openDirectory } from './directory.ts'
import { MANIFEST_FILE } from './manifest.ts'
import { leaveStrayStamp, Stamp } from './stamp.ts'

interface RollbackGuardInit {
  directory: string
  disk: Disk
  storeId: string
  /** Outside the directory, for the peer's mark. */
  markFile?: string
}

/** Lets a peer find out by itself that its directory was wiped or put back, before any member tells it. */
export class RollbackGuard {
  readonly #stamp: Stamp
  /** False until the peer's doubt is on its disk, since a new stamp would erase the reason for it. */
  #mayRenew = false

  constructor(private readonly init: RollbackGuardInit) {
    this.#stamp = new Stamp(init.directory, init.disk)
  }

  /** Call before the member answers anything. If the disk is too full to note the result, the next start checks again. */
  async check(member: Member): Promise<void> {
    const mayBeCopy = await this.#stamp.mayBeCopy()
    const checking = member.checkDisk({ mark: await this.#readMark(), mayBeCopy })
    this.#mayRenew = await checking.then(
      () => true,
      () => false,
    )
    if (this.#mayRenew) await this.#stamp.renew().catch(ignore)
  }

  readonly noteMark = async (mark: Mark): Promise<void> => {
    const { markFile } = this.init
    if (markFile !== undefined) await writeJson(markFile, { mark, checksum: this.#checksumOf(mark) })
    if (this.#mayRenew) await this.#stamp.renew()
  }

  /** Undefined if the file is missing, corrupt, or of another store. */
  async #readMark(): Promise<Mark | undefined> {
    const { markFile } = this.init
    if (markFile === undefined) return undefined
    try {
      const { mark, checksum } = JSON.parse(await readFile(markFile, 'utf8'))
      return checksum === this.#checksumOf(mark) ? mark : undefined
    } catch {
      return undefined
    }
  }

  #checksumOf({ runId, changes, generation }: Mark): number {
    return zlib.crc32(`${this.init.storeId}/${runId}/${changes}/${generation}`)
  }
}

/** Makes a new member's directory ahead of its first start, so that every start can take an empty one for wiped. */
export async function createDirectory(directory: string, memberId: string, configuration: Configuration) {
  const { disk, close } = await openDirectory(directory, memberId, configuration)
  await new Stamp(directory, disk).renew().finally(close)
}

/** For a directory that was made earlier. Call before it is opened, which would make a wiped one look new. */
export async function noteIfWiped(directory: string): Promise<void> {
  if (!existsSync(join(directory, MANIFEST_FILE))) await leaveStrayStamp(directory)
}
