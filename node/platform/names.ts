import { mkdirSync, rmdirSync } from 'node:fs'

const FORBIDDEN_CHARACTER = /[\\<>:"|?*]/
const DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i
/** Windows may resolve such a name to another file, whose 8.3 alias it is. */
const SHORT_NAME = /^[^.]{1,6}~\d+(\.[^.]{1,3})?$/

/** Why FAT and exFAT cannot have a file of this name, on any system. Undefined if they can. */
export function whyFatRefuses(name: string): string | undefined {
  const [character] = FORBIDDEN_CHARACTER.exec(name) ?? []
  if (character) return `the name has the character ${character}`
  return [...name].some((each) => each < ' ') ? 'the name has a control character' : undefined
}

/** The same for Windows, on any disk. */
export function whyWindowsRefuses(name: string): string | undefined {
  if (/[. ]$/.test(name)) return `the name ends in a ${name.endsWith('.') ? 'dot' : 'space'}`
  if (DEVICE.test(name)) return 'Windows keeps the name for a device'
  if (SHORT_NAME.test(name)) return 'Windows may take the name for the short form of another'
  return whyFatRefuses(name)
}

/** Asks the disk, by trying to make a folder beside `freePath`. Each driver refuses with another code. */
export function hasFatNames(freePath: string): boolean {
  try {
    mkdirSync(`${freePath}?`)
    rmdirSync(`${freePath}?`)
    return false
  } catch (error) {
    return ['ENOENT', 'EINVAL', 'EILSEQ'].includes(Object(error).code)
  }
}
