import { quoted } from '../../protocol/names.ts'

const WINDOWS_FORBIDDEN = /[\\<>:"|?*]|[. ]$/
const WINDOWS_DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i
/** Windows may resolve such a name to another file, whose 8.3 alias it is. */
const WINDOWS_SHORT_NAME = /^[^.]{1,6}~\d+(\.[^.]{1,3})?$/

export interface DiskRules {
  windows: boolean
  ignoresCase: boolean
}

/** Decides which of a set of relative names one folder can hold side by side. The first to ask wins. */
export class PathClaims {
  private readonly claims = new Map<string, { path: string; isFile: boolean }>()

  constructor(private readonly rules: DiskRules) {}

  /** Claims the path of a file and of its folders. Gives the reason if they cannot be had. */
  claim(relativeName: string): string | undefined {
    const parts = relativeName.split('/')
    const unfit = parts.find((part) => !this.canHold(part))
    if (unfit !== undefined) return `this system cannot have a file called ${quoted(unfit)}`

    const wanted = parts.map((_, index) => ({
      path: parts.slice(0, index + 1).join('/'),
      isFile: index === parts.length - 1,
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

  private canHold(part: string): boolean {
    // The store refuses these too, but nothing that came over a network is trusted with a path.
    if (part === '' || part === '.' || part === '..') return false
    const unfitOnWindows = [WINDOWS_FORBIDDEN, WINDOWS_DEVICE, WINDOWS_SHORT_NAME]
    return !this.rules.windows || !unfitOnWindows.some((pattern) => pattern.test(part))
  }

  private keyOf(path: string): string {
    // There and back, so that letters with two lower-case forms, such as σ and ς, meet.
    return this.rules.ignoresCase ? path.toLowerCase().toUpperCase().normalize('NFD') : path
  }
}
