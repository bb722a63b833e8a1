import { basename, join } from 'node:path'
import ignore, { type Ignore } from 'ignore'
import { parentOf, quoted } from '../../../protocol/names.ts'
import { attempt } from '../errors.ts'
import { ancestorsOf, baseNameOf, childOf, IGNORE_FILE } from '../plan/names.ts'
import { GLOB } from './exclusions.ts'
import { type IgnoreLine, readPatterns } from './ignore-file.ts'
import type { LineReading } from './ignore-lines.ts'
import { isTypo, loosely } from './typos.ts'

/** An ignore file often has lines for things that are not there, and an exclusion seldom has, so it takes less to doubt one. */
const MIN_LETTERS = { line: 6, exclusion: 3 }

export interface Surroundings {
  directory: string
  prefix: string
  /** Whether there is something at the path, on the disk or in the store. */
  exists(path: string): boolean
}

interface Suspect {
  /** The rule, for a sentence. */
  title: string
  /** Loose, and in gitignore syntax. */
  patterns: string[]
  /** For a rule without wildcards: what it names, as a path if `isFromTop`, or else as a name at any depth. */
  literal?: { text: string; loose: string; isFromTop: boolean; minLetters: number }
  /** Whether the rule has a use as it stands, and so is no slip. */
  isInUse?(): boolean
}

/** Finds the paths that a rule does not match, but was probably meant to. Sync holds them back, and asks. */
export class NearMisses {
  readonly #suspects: Suspect[] = []
  readonly #loose = ignore({ allowRelativePaths: true })
  /** By folder, for the ignore files that are not at the top. */
  readonly #nested = new Map<string, Ignore | undefined>()

  /** `isWanted` says that a `!` line names the path. */
  constructor(
    private readonly around: Surroundings,
    private readonly isWanted: (path: string, isFolder: boolean) => boolean,
  ) {}

  /** Add exclusions before lines, so that a `!` line has the last word. */
  addExclusion(kept: string, isInUse: () => boolean): void {
    const text = kept.replace(/^\//, '').replaceAll('\\', '/')
    const isPlain = !GLOB.test(text)
    const isAdrift = !text.includes('/') || !this.around.exists(parentOf(text))
    // It may lie deeper, have an ending that the system hides, or be several in one.
    const guesses = [`/${text}`, `/${text}.*`, ...text.split(/[,;]/).map((part) => `/${part}`)]
    const patterns = isPlain
      ? [...guesses, ...(isAdrift ? [baseNameOf(text)] : [])]
      : [kept, ...this.#tailsOf(text)]
    const literal = isPlain
      ? { text, loose: loosely(text), isFromTop: true, minLetters: MIN_LETTERS.exclusion }
      : undefined
    this.#add({
      title: `the exclusion ${quoted(kept)}`,
      patterns,
      literal,
      isInUse: isPlain ? isInUse : undefined,
    })
  }

  addLine({ file, line, pattern }: IgnoreLine, { patterns, meant, isNegation }: LineReading): void {
    const title = `line ${line} of ${file}, ${quoted(pattern.trim())},`
    if (isNegation) {
      this.#add({ title, patterns })
      return
    }
    const text = meant.replace(/^\/|\/$/g, '')
    const isFromTop = /\/./.test(meant)
    const literal = GLOB.test(text)
      ? undefined
      : { text, loose: loosely(text), isFromTop, minLetters: MIN_LETTERS.line }
    this.#add({ title, patterns: [...patterns, ...this.#tailsOf(meant)], literal })
  }

  /** Why the path, which no rule leaves out, must not be sent yet. */
  doubtOf(path: string, isFolder: boolean): string | undefined {
    for (const place of [...ancestorsOf(path), path]) {
      const isPlaceFolder = isFolder || place !== path
      const title = this.#titleOfRuleNear(place, isPlaceFolder)
      if (title === undefined) continue
      if (this.isWanted(place, isPlaceFolder)) return undefined
      const line = `!/${place.replace(/[\\*?[\]]| $/g, '\\$&')}`
      return `it is held back, since ${title} may be meant for ${quoted(place)}, which it does not leave out. Correct that, or to sync it, add the line ${line} to the ${IGNORE_FILE} at the top`
    }
    return undefined
  }

  forgetNested(folder: string): void {
    this.#nested.delete(folder)
  }

  #add(suspect: Suspect): void {
    const mark = String(this.#suspects.push(suspect) - 1)
    for (const pattern of suspect.patterns) this.#loose.add({ pattern: loosely(pattern), mark })
  }

  /** A path may begin with the folder's own name or its prefix, or be a full one from another laptop. */
  #tailsOf(pattern: string): string[] {
    const { directory, prefix, exists } = this.around
    const tops = [basename(directory), baseNameOf(prefix)].map(loosely)
    const parts = pattern.replace(/^\//, '').split('/')
    if (parts.length < 2 || exists(parts[0] ?? '')) return []
    const tails = parts.flatMap((part, at) =>
      tops.includes(loosely(part)) ? parts.slice(at + 1).join('/') : [],
    )
    // A tail of wildcards alone would hold back everything.
    return tails.filter((tail) => /[^*/]/.test(tail)).map((tail) => `/${tail}`)
  }

  #titleOfRuleNear(place: string, isFolder: boolean): string | undefined {
    const nested = ancestorsOf(place).find((folder) =>
      this.#nestedIn(folder)?.ignores(place.slice(folder.length + 1) + (isFolder ? '/' : '')),
    )
    if (nested) return `${quoted(childOf(nested, IGNORE_FILE))}, which has no effect there,`
    if (this.#suspects.length === 0) return undefined

    const loose = loosely(place)
    const looseName = baseNameOf(loose)
    const isSlip = ({ literal, isInUse }: Suspect) => {
      const twin = literal && (literal.isFromTop ? literal.text : childOf(parentOf(place), literal.text))
      return !isInUse?.() && !(twin && this.around.exists(twin))
    }
    // The matcher's answer for a folder passes down to all in it, and that folder has been judged already.
    const parent = parentOf(loose)
    const isJudged = loose === '' || (parent !== '' && this.#loose.ignores(`${parent}/`))
    const mark = isJudged ? undefined : this.#loose.test(loose + (isFolder ? '/' : '')).rule?.mark
    const matching = this.#suspects[Number(mark)]
    if (matching && isSlip(matching)) return matching.title
    return this.#suspects.find((suspect) => {
      const { literal } = suspect
      return (
        literal &&
        isTypo(literal.loose, literal.isFromTop ? loose : looseName, literal.minLetters) &&
        isSlip(suspect)
      )
    })?.title
  }

  #nestedIn(folder: string): Ignore | undefined {
    if (!this.#nested.has(folder)) {
      const patterns = attempt(() => readPatterns(join(this.around.directory, folder, IGNORE_FILE))) ?? []
      this.#nested.set(
        folder,
        patterns.length > 0 ? ignore({ allowRelativePaths: true }).add(patterns) : undefined,
      )
    }
    return this.#nested.get(folder)
  }
}
