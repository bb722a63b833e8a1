const FORBIDDEN_CHARACTER = /[\\<>:"|?*]/
const DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i
/** Windows may resolve such a name to another file, whose 8.3 alias it is. */
const SHORT_NAME = /^[^.]{1,6}~\d+(\.[^.]{1,3})?$/

/** Why Windows, or a disk that is made for it, cannot have a file of this name. Undefined if it can. */
export function whyWindowsRefuses(name: string): string | undefined {
  const [character] = FORBIDDEN_CHARACTER.exec(name) ?? []
  if (character) return `the name has the character ${character}`
  if ([...name].some((each) => each < ' ')) return 'the name has a control character'
  if (/[. ]$/.test(name)) return `the name ends in a ${name.endsWith('.') ? 'dot' : 'space'}`
  if (DEVICE.test(name)) return 'Windows keeps the name for a device'
  if (SHORT_NAME.test(name)) return 'Windows may take the name for the short form of another'
  return undefined
}
