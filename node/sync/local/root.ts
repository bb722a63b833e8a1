import { chmodSync, existsSync, lstatSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import type { Random } from '../../../protocol/environment.ts'
import { randomId } from '../../../protocol/support/ids.ts'
import { OWNER_ONLY_FOLDER } from '../../home/layout.ts'
import { flushFolder } from '../../os/durable.ts'
import { hasCode } from '../../os/files.ts'
import { hasFatNames } from '../../platform/names.ts'
import type { System } from '../../platform/system.ts'
import { attempt, reasonOf } from '../errors.ts'
import { type DiskRules, OWN_FOLDER } from '../plan/names.ts'
import type { ModeRules } from '../plan/privacy.ts'
import type { Ledger } from '../state/ledger.ts'

const MARK = /^rwmesh sync 1 generation (\d+)\n$/

export interface Trouble {
  reason: string
  /** Files may be lost, and only the user can say whether on purpose. */
  needsChoice: boolean
}

/**
 * The synced directory, and a mark file in it which shows that it is the one that the ledger describes. The mark's
 * generation counts up as the ledger changes, so a backup of the directory has a lower one.
 */
export class Root {
  /** Holds the mark and the drafts. */
  readonly ownFolder: string
  readonly #markFile: string
  readonly #unflushed = new Set<string>()
  #hasMovedOn = false
  /** Ahead of the ledger after a crash, or if the home is from a backup. */
  #markedGeneration = 0

  constructor(
    readonly directory: string,
    id: string,
    private readonly ledger: Ledger,
    private readonly system: System,
  ) {
    this.ownFolder = join(directory, OWN_FOLDER, id)
    this.#markFile = join(this.ownFolder, 'mark')
  }

  get #generation(): number {
    return this.ledger.get('numbers', 'generation') ?? 0
  }

  /** Probes the file system, since any system can mount any kind. Those made for Windows ignore a trailing dot. */
  probeNames(): DiskRules {
    const findsMark = (name: string) => existsSync(join(this.ownFolder, name))
    const [ignoresCase, windows] = [findsMark('MARK'), this.system.hasWindowsNames || findsMark('mark.')]
    return {
      ignoresCase,
      windows,
      fat: windows || (ignoresCase && hasFatNames(join(this.ownFolder, 'probe'))),
    }
  }

  /** Undefined if the disk does not keep the modes that it is given. It leaves sync's own folder private. */
  probeModes(): ModeRules | undefined {
    const keeps = (mode: number) => {
      // The set-group bit stays, since it decides the group of each download.
      chmodSync(this.ownFolder, (lstatSync(this.ownFolder).mode & 0o7000) | mode)
      return (lstatSync(this.ownFolder).mode & 0o777) === mode
    }
    if (!attempt(() => keeps(0o710) && keeps(0o700))) return undefined
    // A default ACL counts as well as the umask. A full disk has no room for the probe, nor for what would get the mode.
    const probe = join(this.ownFolder, 'probe')
    attempt(() => mkdirSync(probe))
    const defaultMode = attempt(() => lstatSync(probe).mode & 0o777) ?? 0o755
    attempt(() => rmdirSync(probe))
    return { defaultMode }
  }

  /** Why the directory cannot be trusted now. One that was never marked is marked. */
  inspect(): Trouble | undefined {
    const lost = (reason: string) => ({ reason, needsChoice: true })
    try {
      if (this.#generation === 0) this.mark()
      const [, generation] = MARK.exec(readFileSync(this.#markFile, 'utf8')) ?? []
      if (generation === undefined) return lost(`the folder's mark in ${OWN_FOLDER} is damaged`)
      if (Number(generation) < this.#generation) return lost('the folder was put back to an earlier state')
      this.#markedGeneration = Number(generation)
      return undefined
    } catch (error) {
      if (!hasCode(error, 'ENOENT', 'ENOTDIR')) {
        return { reason: `the folder cannot be used: ${reasonOf(error)}`, needsChoice: false }
      }
      const what = existsSync(this.directory) ? `has lost its ${OWN_FOLDER}` : 'is missing'
      return lost(`the folder ${what}; if its disk is not mounted, mount it`)
    }
  }

  /** Declares the directory, as it now is, to be the right one. */
  mark(): void {
    for (const folder of [dirname(this.ownFolder), this.ownFolder]) {
      const stats = lstatSync(folder, { throwIfNoEntry: false })
      if (!stats) mkdirSync(folder, OWNER_ONLY_FOLDER)
      else if (!stats.isDirectory()) throw new Error(`${OWN_FOLDER} in it is not a folder; move that away`)
      this.flushLater(dirname(folder))
    }
    writeFileSync(this.#markFile, markText(this.#generation + 1))
    this.ledger.set('numbers', 'generation', this.#generation + 1)
    this.flushLater(this.ownFolder)
    this.noteChange()
  }

  /** A free path in sync's own folder. Its name has the form of a UUID, by which a later start knows a draft. */
  newDraft(random: Random): string {
    return join(this.ownFolder, randomId(random).replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-'))
  }

  /** This folder's names, or its or a file's mode, have changed, and must be durable before the ledger says so. */
  flushLater(folder: string): void {
    this.#unflushed.add(folder)
  }

  /** The next commit of the ledger raises the generation, so that sync recognises any earlier copy as a backup. */
  noteChange(): void {
    this.#hasMovedOn = true
  }

  async flush(): Promise<void> {
    const folders = [...this.#unflushed]
    this.#unflushed.clear()
    await Promise.all([
      this.#advance(),
      ...folders.map((folder) =>
        flushFolder(folder, this.system).catch((error) => {
          // It has gone since, or this file system cannot flush a folder.
          if (hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP', 'EINVAL', 'ENOTSUP', 'EACCES')) return
          this.flushLater(folder)
          throw error
        }),
      ),
    ])
  }

  async #advance(): Promise<void> {
    if (!this.#hasMovedOn || this.#generation === 0) return
    this.#hasMovedOn = false
    // Overwriting at a fixed length needs no room on a full disk. If the mark cannot be raised, the ledger's is not either.
    const file = await open(this.#markFile, 'r+').catch(() => undefined)
    try {
      if (!file || this.inspect()) return
      const next = this.#markedGeneration + 1
      writeFileSync(file.fd, markText(next))
      await file.datasync()
      this.ledger.include('numbers', 'generation', next)
    } finally {
      await file?.close()
    }
  }
}

function markText(generation: number): string {
  return `rwmesh sync 1 generation ${String(generation).padStart(16, '0')}\n`
}
