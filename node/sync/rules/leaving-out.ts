import { hash } from 'node:crypto'
import ignore from 'ignore'
import { originalOf } from '../../../protocol/conflict-names.ts'
import { isWithin, quoted } from '../../../protocol/names.ts'
import type { Exclusion, Rule } from '../../api/sync.ts'
import { foldCase } from '../plan/names.ts'
import { DEFAULT_PATTERNS } from './defaults.ts'
import type { Rules } from './described-rules.ts'
import { GLOB, readingsOfExclusion } from './exclusions.ts'
import type { IgnoreLine } from './ignore-file.ts'
import { readLine } from './ignore-lines.ts'
import { NearMisses } from './near-misses.ts'
import { isOnDisk } from './on-disk.ts'

const MAX_WARNINGS = 10
/** Of the stored paths that a pattern matches. Each status looks for these on the disk. */
const MAX_NOTED = 100

export interface RuleSources {
  directory: string
  prefix: string
  exclude: string[]
  lines: IgnoreLine[]
  ignoresCase: boolean
  isStored(path: string): boolean
}

interface Excluded {
  kept: string
  /** What it names. For a pattern, this grows by paths that it is seen to match. */
  paths: Set<string>
  /** What it stands for, as paths and as patterns. */
  readings: string[]
  patterns: string[]
  matches(path: string, isFolder: boolean): boolean
}

/** All the rules of one folder, as they stand between two rescans. */
export class LeavingOut {
  /** Of lines that can do nothing. */
  readonly warnings: string[] = []
  readonly #excluded: Excluded[]
  readonly #matcher
  #stamp: string | undefined
  readonly #ignorePatterns: string[] = []
  readonly #nearMisses: NearMisses

  constructor(private readonly sources: RuleSources) {
    const { directory, prefix, exclude, lines, ignoresCase, isStored } = sources
    // The defaults come first, so that a `!` line can bring any of them back.
    this.#matcher = ignore({ ignorecase: ignoresCase, allowRelativePaths: true }).add(DEFAULT_PATTERNS)
    const exists = (path: string) => isStored(path) || isOnDisk(directory, path)
    const isWanted = (path: string, isFolder: boolean) =>
      this.#matcher.test(asTested(path, isFolder)).unignored
    this.#nearMisses = new NearMisses({ directory, prefix, exists }, isWanted)

    this.#excluded = exclude.map((kept) => this.#excluding(kept))
    for (const { kept, paths } of this.#excluded)
      this.#nearMisses.addExclusion(kept, () => [...paths].some(exists))
    for (const [index, line] of lines.entries()) {
      const reading = readLine(directory, line.pattern)
      if (!reading) continue
      for (const pattern of reading.patterns) this.#matcher.add({ pattern, mark: String(index) })
      this.#ignorePatterns.push(...reading.patterns)
      this.#nearMisses.addLine(line, reading)
      if (reading.isOutside && this.warnings.length < MAX_WARNINGS) {
        const title = `line ${line.line} of ${line.file}, ${quoted(line.pattern)},`
        this.warnings.push(
          `${title} names nothing inside the folder; give the path from the top of the folder`,
        )
      }
    }
  }

  /** The same for the same rules. */
  get stamp(): string {
    const { exclude, lines } = this.sources
    this.#stamp ??= hash('sha256', JSON.stringify([exclude, lines.map(({ pattern }) => pattern)]), 'base64')
    return this.#stamp
  }

  readonly leavesOut = (path: string, isFolder: boolean): boolean =>
    // Each exclusion is asked, since a pattern notes what it matches.
    this.#excluded.filter((each) => each.matches(path, isFolder)).length > 0 ||
    this.#matcher.ignores(asTested(path, isFolder))

  readonly doubtOf = (path: string, isFolder: boolean): string | undefined =>
    this.#nearMisses.doubtOf(path, isFolder) ?? (isFolder ? undefined : this.#doubtOfCopy(path))

  /** The same rules, with all that depends on this disk worked out. */
  get plainRules(): Rules {
    return {
      ignoresCase: this.sources.ignoresCase,
      excludedPaths: this.#excluded.flatMap(({ readings }) => readings),
      excludedPatterns: this.#excluded.flatMap(({ patterns }) => patterns),
      ignorePatterns: this.#ignorePatterns,
    }
  }

  /** Call when the ignore file of a sub-folder has changed. */
  forgetNested(folder: string): void {
    this.#nearMisses.forgetNested(folder)
  }

  ruleFor(path: string, isFolder: boolean): Rule | undefined {
    const excluded = this.#excluded.find((each) => each.matches(path, isFolder))
    if (excluded) return { source: 'exclusion', pattern: excluded.kept }
    const { rule } = this.#matcher.test(asTested(path, isFolder))
    if (!rule) return undefined
    const line = this.sources.lines[Number(rule.mark)]
    return line ? { source: 'ignore file', ...line } : { source: 'default', pattern: rule.pattern }
  }

  exclusions(): Exclusion[] {
    const { directory, isStored } = this.sources
    return this.#excluded.map(({ kept, paths, patterns }) => {
      const all = [...paths]
      const [here, stored] = [all.find((path) => isOnDisk(directory, path)), all.find(isStored)]
      const name = patterns.length > 0 ? kept : (here ?? stored ?? kept)
      return { rule: kept, name, isHere: here !== undefined, isStored: stored !== undefined }
    })
  }

  /** A conflict copy may hold just what a rule was to keep back, under a name that the rule does not know. */
  #doubtOfCopy(path: string): string | undefined {
    const original = originalOf(path)
    if (original === undefined) return undefined
    if (!this.leavesOut(original, false) && !this.#nearMisses.doubtOf(original, false)) return undefined
    return `it is held back, since it is a conflict copy of ${quoted(original)}, which is not sent. To sync it, rename it`
  }

  #excluding(kept: string): Excluded {
    const { directory, ignoresCase, isStored } = this.sources
    const readings = readingsOfExclusion(directory, kept)
    const fold = ignoresCase ? foldCase : String
    const [paths, folded] = [new Set(readings), readings.map((path) => fold(path))]
    const patterns = readings
      .filter((each) => GLOB.test(each) && !isOnDisk(directory, each))
      .map((pattern) => pattern.replace(/^[#!]/, '\\$&'))
    const matcher = ignore({ ignorecase: ignoresCase, allowRelativePaths: true }).add(patterns)
    let storedCount = 0
    const matches = (path: string, isFolder: boolean) => {
      if (folded.some((folder) => isWithin(folder, fold(path)))) return true
      const isMatch = patterns.length > 0 && matcher.ignores(asTested(path, isFolder))
      if (isMatch && !paths.has(path) && (!isStored(path) || storedCount++ < MAX_NOTED)) paths.add(path)
      return isMatch
    }
    return { kept, paths, readings, patterns, matches }
  }
}

function asTested(path: string, isFolder: boolean): string {
  return isFolder ? `${path}/` : path
}
