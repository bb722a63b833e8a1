import { type DiskRules, foldCase, whyUnfit } from '../../node/sync/plan/names.ts'
import { quoted } from '../../protocol/names.ts'

/** Decides which of a set of relative names one folder can hold side by side. The first to ask wins. */
export class PathClaims {
  private readonly claims = new Map<string, { path: string; isFile: boolean }>()

  constructor(private readonly rules: DiskRules) {}

  /** Claims a path and those of its folders. Gives the reason if they cannot be had. */
  claim(relativeName: string, kind: 'file' | 'folder' = 'file'): string | undefined {
    const unfit = whyUnfit(relativeName, this.rules)
    if (unfit !== undefined) return unfit

    const parts = relativeName.split('/')
    const wanted = parts.map((_, index) => ({
      path: parts.slice(0, index + 1).join('/'),
      isFile: kind === 'file' && index === parts.length - 1,
    }))
    for (const { path, isFile } of wanted) {
      const rival = this.claims.get(this.keyOf(path))
      if (rival === undefined) continue
      if (rival.path !== path) return `this disk cannot tell ${quoted(path)} from ${quoted(rival.path)}`
      if (rival.isFile && isFile) return `another object goes to ${quoted(path)}`
      if (rival.isFile || isFile) return `${quoted(path)} is both a file and a folder`
    }
    for (const claim of wanted) this.claims.set(this.keyOf(claim.path), claim)
    return undefined
  }

  private keyOf(path: string): string {
    return this.rules.ignoresCase ? foldCase(path) : path
  }
}
