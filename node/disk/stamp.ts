import { mkdir, open, readdir, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import type { Disk } from '../../protocol/environment.ts'
import { defined } from '../../protocol/support/defined.ts'
import { randomId } from '../../protocol/support/ids.ts'
import { openTables } from '../../protocol/tables/tables.ts'
import { flushFolder } from '../os/durable.ts'
import { unlessMissing } from '../os/files.ts'
import { systemRandom } from '../os/system.ts'

const PREFIX = 'stamp-'

/**
 * Tells a directory from a copy of it. The stamp is an empty file, and a row has its inode number and birth time, which no
 * copy keeps both of. It is replaced as the peer goes on, so that even a backup which is copied over the directory, file
 * by file, has to create its stamp anew.
 */
export class Stamp {
  readonly #rows

  constructor(
    private readonly directory: string,
    private readonly disk: Disk,
  ) {
    this.#rows = openTables(disk).stamps
  }

  /** False for a new directory, and for one of release 0.1.0, which have neither a stamp nor its row. */
  async mayBeCopy(): Promise<boolean> {
    const [id] = this.#rows.keys(1)
    if (id === undefined) return (await readdir(this.directory)).some((name) => name.startsWith(PREFIX))
    const noted = this.#rows.intact(id)
    return !noted || !(await this.#identityOf(id))?.equals(noted)
  }

  /** The rows name a file that exists at every moment, so only a crash during the very first can cause doubt. */
  async renew(): Promise<void> {
    const { directory, disk } = this
    const id = randomId(systemRandom)
    await createStamp(directory, id)
    const old = this.#rows.keys(Infinity).map((key) => this.#rows.remove(key))
    await disk
      .commit([...old, this.#rows.put(id, defined(await this.#identityOf(id)))])
      .catch(async (error) => {
        // A first stamp that no row names would count as the sign of a copy.
        if (old.length === 0) await rm(join(directory, PREFIX + id))
        throw error
      })
    for (const name of await readdir(directory))
      if (name.startsWith(PREFIX) && name !== PREFIX + id) await rm(join(directory, name), { force: true })
  }

  async #identityOf(id: string): Promise<Buffer | undefined> {
    const stats = await unlessMissing(stat(join(this.directory, PREFIX + id), { bigint: true }))
    // Some file systems keep no birth time. The file never changes, so its change time does as well.
    return stats && Buffer.from(`${stats.ino}/${stats.birthtimeNs || stats.ctimeNs}`)
  }
}

/** Makes a directory that has no stamp count as a copy. */
export async function leaveStrayStamp(directory: string): Promise<void> {
  await mkdir(directory, { recursive: true, mode: 0o700 })
  await createStamp(directory, randomId(systemRandom))
}

async function createStamp(directory: string, id: string): Promise<void> {
  const file = await open(join(directory, PREFIX + id), 'wx', 0o600)
  await file.sync().finally(() => file.close())
  await flushFolder(directory)
}
