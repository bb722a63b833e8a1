import { renameSync } from 'node:fs'
import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Disk } from '../../protocol/environment.ts'
import { parcelFileOf } from '../../protocol/parcels/held-parcels.ts'
import { openTables, type Table } from '../../protocol/tables/tables.ts'
import { unlessMissing } from '../os/files.ts'

const CONDEMNED = '.stray'
/** A symbol or delta, the bytes that it cut off, or a parcel. Files of any other name are not ours to remove. */
const OWN_FILE = /^([0-9a-f]{32}(?:\.parcel)?)(?:-cut)?(?:\.stray)?$/
const ROWS_PER_TURN = 512

export interface Strays {
  count: number
  bytes: number
}

/** Finds and frees the symbol files that no row names, as a lost or restored database leaves them. */
export class StrayFiles {
  /** Every write must go through this. */
  readonly disk: Disk
  /** The files that were written since the present search began. */
  #written: Set<string> | undefined

  constructor(
    private readonly folder: string,
    disk: Disk,
  ) {
    const write: Disk['write'] = (file, position, chunks) => {
      this.#written?.add(file)
      return disk.write(file, position, chunks)
    }
    this.disk = { ...disk, write }
  }

  /**
   * Frees them if `mayFree` agrees, and gives what was found. One call at a time. It rejects if a row is corrupt, since
   * that row may name any file.
   *
   * A file's row is committed before its first write. So a file that was listed, that no row names afterwards, and that
   * nothing has written to since the listing, belongs to no upload.
   */
  async sweep(mayFree: (strays: Strays) => Promise<boolean>, signal: AbortSignal) {
    const written = new Set<string>()
    this.#written = written
    try {
      const files = await this.#findUnnamed(signal)
      let bytes = 0
      for (const file of files) bytes += (await unlessMissing(stat(join(this.folder, file))))?.size ?? 0
      const strays = { count: files.length, bytes }
      const areFreed = files.length > 0 && (await mayFree(strays))
      for (const file of areFreed ? files : []) {
        signal.throwIfAborted()
        if (!written.has(file)) await unlessMissing(this.#remove(file))
      }
      return { ...strays, areFreed }
    } finally {
      this.#written = undefined
    }
  }

  async #findUnnamed(signal: AbortSignal): Promise<string[]> {
    const files = (await readdir(this.folder)).filter((file) => OWN_FILE.test(file))
    const nameOf = (file: string) => (file.endsWith(CONDEMNED) ? file : (OWN_FILE.exec(file)?.[1] ?? ''))
    const unnamed = new Set(files.map(nameOf))
    const { deltas, bodies, garbage, parcels } = openTables(this.disk)
    const visit = async (table: Table<unknown>, namesIn: (key: string) => string[]) => {
      for (let from = ''; unnamed.size > 0; await nextTurn()) {
        signal.throwIfAborted()
        const keys = table.keys(ROWS_PER_TURN, '', from)
        for (const name of keys.flatMap(namesIn)) unnamed.delete(name)
        if (keys.length < ROWS_PER_TURN) return
        from = `${keys.at(-1)}\0`
      }
    }
    // Commits go on meanwhile. They pass a name from a delta to a body to the garbage, never back, so none slips by.
    await visit(deltas, (writeId) => [writeId])
    await visit(bodies, (bodyId) => {
      const { blob, pending } = bodies.require(bodyId)
      return [blob, ...pending]
    })
    await visit(garbage, (name) => [name])
    await visit(parcels, (id) => [parcelFileOf(id)])
    return files.filter((file) => unnamed.has(nameOf(file)))
  }

  /** The name is given up at once, so that a write which comes during the slow removal makes a new file. */
  async #remove(file: string): Promise<void> {
    const condemned = file.endsWith(CONDEMNED) ? file : file + CONDEMNED
    renameSync(join(this.folder, file), join(this.folder, condemned))
    await this.disk.remove(condemned)
  }
}
