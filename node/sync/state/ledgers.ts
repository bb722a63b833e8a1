import { existsSync, readdirSync, renameSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import type { Log } from '../../../protocol/environment.ts'
import { checkLmdb, type LmdbVerdict } from '../../disk/lmdb-check.ts'
import { checkRowsAtStart } from '../../disk/rows-check.ts'
import { flushFolder, writeDurably } from '../../os/durable.ts'
import { attempt } from '../errors.ts'
import { OWN_FOLDER } from '../plan/names.ts'
import type { Runtime } from '../runtime.ts'
import { LedgerFile, lockFileOf, type Row } from './ledger-file.ts'
import { readPlainLedger } from './plain-ledger.ts'
import type { FolderRecord } from './registry-file.ts'
import { Seal } from './seal.ts'

export const KEPT_SUFFIX = '.kept'
const LEDGER_NAME = /^([\da-f]{16})(\.sealed)?\.mdb$/
const DRAFT_NAME = /^[\da-f-]{36}(\.old)?$/

export interface StateInit extends Pick<Runtime, 'clock' | 'random'> {
  /** `sync/` in the home. */
  folder: string
  /** The member's private key. */
  key: Uint8Array
  log: Log
}

/** The ledgers of one home. Each is checked before it is opened, and one that is lost or damaged is begun again. */
export class Ledgers {
  constructor(private readonly init: StateInit) {}

  /** Of all that are there, whole or not. */
  ids(): string[] {
    const names = attempt(() => readdirSync(this.init.folder)) ?? []
    return [...new Set(names.flatMap((name) => LEDGER_NAME.exec(name)?.[1] ?? []))]
  }

  hasPlain(): boolean {
    return this.ids().some((id) => existsSync(this.#plainPath(id)))
  }

  /** It throws, and changes nothing, if the trouble may pass, as a lack of memory or rights does. */
  async open(record: FolderRecord): Promise<LedgerFile> {
    const path = this.#sealedPath(record.id)
    await this.migrate(record.id)
    await removeLock(path)
    const { verdict, noteCleanStop } = await checkRowsAtStart(path, checkLmdb)
    const file = record.isNew
      ? await this.#create(record.id, [])
      : await this.#load(record, faultIn(verdict, path))
    file.onClosed = noteCleanStop
    return file
  }

  async #load(record: FolderRecord, found: string | undefined): Promise<LedgerFile> {
    let fault = found
    if (fault === undefined) {
      const file = this.#fileOf(record.id)
      let isWhole = false
      try {
        isWhole = file.load()
      } finally {
        if (!isWhole) await file.close()
      }
      if (isWhole) return file
      fault = 'its rows have changed'
    }
    this.init.log.warn(
      { file: this.#sealedPath(record.id), reason: fault },
      'a sync ledger is lost, and its folder starts over',
    )
    return this.#startOver(record)
  }

  /** Seals a plain ledger into a new file, since the old one also has names in its free pages. */
  async migrate(id: string): Promise<void> {
    const plain = this.#plainPath(id)
    if (!existsSync(plain)) return
    await removeLock(plain)
    const rows =
      faultIn(await checkLmdb(plain), plain) === undefined ? await readPlainLedger(plain) : undefined
    if (rows) await (await this.#create(id, rows)).close()
    // An empty file still shows that there was a folder, and counts as damaged.
    else await writeDurably(this.#sealedPath(id), '')
    await this.#remove(plain)
  }

  async discard(id: string): Promise<void> {
    await this.#remove(this.#plainPath(id))
    await this.#remove(this.#sealedPath(id))
  }

  /**
   * With no synced entries, a missing file is one to fetch, and a file that differs becomes a conflict copy.
   * The generation is not 0, or the folder would count as new, and the empty mount point of its disk would pass for it.
   */
  #startOver({ id, directory, isPaused }: FolderRecord): Promise<LedgerFile> {
    // Only the ledger could tell an unfinished download from a replaced file that holds a last edit.
    const own = join(directory, OWN_FOLDER, id)
    const drafts = (attempt(() => readdirSync(own)) ?? []).filter((name) => DRAFT_NAME.test(name))
    for (const name of drafts) attempt(() => renameSync(join(own, name), join(own, name + KEPT_SUFFIX)))
    return this.#create(id, [
      ['numbers:generation', 1],
      ['numbers:lostAt', this.init.clock.now()],
      ['numbers:paused', isPaused && 1],
    ])
  }

  async #create(id: string, rows: Iterable<Row>): Promise<LedgerFile> {
    await this.#remove(this.#sealedPath(id))
    const file = this.#fileOf(id)
    try {
      await file.write(rows)
      await flushFolder(this.init.folder)
      return file
    } catch (error) {
      await file.close()
      throw error
    }
  }

  async #remove(path: string): Promise<void> {
    for (const each of [lockFileOf(path), `${path}-checked`, path]) await rm(each, { force: true })
    await flushFolder(this.init.folder)
  }

  #fileOf(id: string): LedgerFile {
    return new LedgerFile(this.#sealedPath(id), new Seal(this.init.key, `ledger ${id}`, this.init.random))
  }

  #sealedPath(id: string): string {
    return join(this.init.folder, `${id}.sealed.mdb`)
  }

  #plainPath(id: string): string {
    return join(this.init.folder, `${id}.mdb`)
  }
}

/** The lock file holds nothing worth keeping, and LMDB would trust it too. */
function removeLock(path: string): Promise<void> {
  return rm(lockFileOf(path), { force: true })
}

/** Why LMDB must not open the file, if anything speaks against it. */
function faultIn(verdict: LmdbVerdict, path: string): string | undefined {
  if (verdict.state === 'unchecked') throw new Error(`${path} cannot be checked: ${verdict.reason}`)
  if (verdict.state === 'damaged') return verdict.reason
  return verdict.state === 'missing' ? 'it is missing' : undefined
}
