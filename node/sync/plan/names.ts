// A path is relative to the synced folder, `/`-separated and in NFC. The folder itself is ''.

export const OWN_FOLDER = '.rwmesh'
export const IGNORE_FILE = '.rwmeshignore'

const WINDOWS_FORBIDDEN = /[\\<>:"|?*]|[. ]$/
const WINDOWS_DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i
/** Windows may resolve such a name to another file, whose 8.3 alias it is. */
const WINDOWS_SHORT_NAME = /^[^.]{1,6}~\d+(\.[^.]{1,3})?$/
/** HFS+ skips these characters when it compares names. */
const INVISIBLE = /[\u200c-\u200f\u206a-\u206f\ufeff]/g

export interface DiskRules {
  windows: boolean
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

export function canHold(name: string, { windows }: DiskRules): boolean {
  // The store refuses these too, but nothing that came over a network is trusted with a path.
  if (name === '' || name === '.' || name === '..' || name.includes('\0')) return false
  return (
    !windows || ![WINDOWS_FORBIDDEN, WINDOWS_DEVICE, WINDOWS_SHORT_NAME].some((unfit) => unfit.test(name))
  )
}

/** The same for all names that a disk which ignores case may take for one. */
export function foldCase(path: string): string {
  // There and back, so that letters with two lower-case forms, such as σ and ς, meet.
  return path.replace(INVISIBLE, '').toLowerCase().toUpperCase().normalize('NFD')
}
