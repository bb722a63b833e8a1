import { quoted } from '../../../protocol/names.ts'
import { whyFatRefuses, whyWindowsRefuses } from '../../platform/names.ts'

// A path is relative to the synced folder, `/`-separated and in NFC. The folder itself is ''.

export const OWN_FOLDER = '.rwmesh'
export const IGNORE_FILE = '.rwmeshignore'

/** HFS+ skips these characters when it compares names. */
const INVISIBLE = /[\u200c-\u200f\u206a-\u206f\ufeff]/g

export interface DiskRules {
  windows: boolean
  /** It refuses the characters that FAT does, and may have no links. True of any disk on Windows. */
  fat?: boolean
  ignoresCase: boolean
}

export function baseNameOf(path: string): string {
  return path.slice(path.lastIndexOf('/') + 1)
}

export function childOf(folder: string, name: string): string {
  return folder === '' ? name : `${folder}/${name}`
}

/** Outermost first, without the root. */
export function ancestorsOf(path: string): string[] {
  const ancestors: string[] = []
  for (let end = path.indexOf('/'); end !== -1; end = path.indexOf('/', end + 1)) {
    ancestors.push(path.slice(0, end))
  }
  return ancestors
}

/** Whether the path is kept for sync's own files, however a disk may spell them. */
export function isReserved(path: string): boolean {
  return /^\.rwmesh|\/\.rwmesh(\/|$)/i.test(foldCase(path))
}

/** Why the disk cannot have a file at this path. Undefined if it can. */
export function whyUnfit(path: string, { windows, fat }: DiskRules): string | undefined {
  for (const name of path.split('/')) {
    // The store refuses these too, but nothing that came over a network is trusted with a path.
    const isNoName = name === '' || name === '.' || name === '..' || name.includes('\0')
    const why = isNoName ? 'that is no name' : windows ? whyWindowsRefuses(name) : fat && whyFatRefuses(name)
    if (why) return `this disk cannot have a file called ${quoted(name)}: ${why}`
  }
  return undefined
}

/** The same for all names that a disk which ignores case may take for one. */
export function foldCase(path: string): string {
  // There and back, so that letters with two lower-case forms, such as σ and ς, meet.
  return path.replace(INVISIBLE, '').toLowerCase().toUpperCase().normalize('NFD')
}
