const QUOTES = `"'\`´“”„‟‘’‚‛«»‹›`
const QUOTED = new RegExp(`^[${QUOTES}]+(.*?)[${QUOTES}]+$`, 'su')
/** Spaces, and the invisible marks that copying from a page or a dialog adds. */
const PADDING = /[\s\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069]/

/** What was typed or pasted, without the padding and the quotes around it. */
export function unquoted(typed: string): string {
  const text = trimmed(typed)
  return trimmed(QUOTED.exec(text)?.[1] ?? text)
}

/** A value that is no name, such as a number: also with one kind of space, and without full-width forms. */
export function tidied(typed: string): string {
  return unquoted(typed)
    .replace(/[\uff01-\uff5e]/g, (wide) => wide.normalize('NFKC'))
    .replace(/\s+/g, ' ')
}

/**
 * A text file in UTF-8 or UTF-16, with or without a byte-order mark. What does not decode becomes U+FFFD.
 * Gives undefined if the file mixes the two.
 */
export function decodeText(bytes: Buffer): string | undefined {
  const mark = bytes.toString('hex', 0, 2)
  const isMarked = mark === 'fffe' || mark === 'feff'
  if (!isMarked && !bytes.includes(0)) return new TextDecoder().decode(bytes)
  const isBigEndian = isMarked ? mark === 'feff' : bytes.indexOf(0) % 2 === 0
  const text = new TextDecoder(isBigEndian ? 'utf-16be' : 'utf-16le').decode(bytes)
  // `>>` appends in the shell's encoding, whatever the file's is. That leaves newlines that do not decode.
  const isMixed = isMarked
    ? bytes.at(-1) === 0x0a && !text.endsWith('\n')
    : bytes.toString('latin1').split('\n').length !== text.split('\n').length
  return isMixed ? undefined : text
}

function trimmed(text: string): string {
  let [start, end] = [0, text.length]
  while (start < end && PADDING.test(text.charAt(start))) start++
  while (start < end && PADDING.test(text.charAt(end - 1))) end--
  return text.slice(start, end)
}
