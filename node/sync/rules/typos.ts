/** Without case, accents, or the difference between kinds of space and of apostrophe. */
export function loosely(text: string): string {
  return text
    .normalize('NFD')
    .replace(/[\u0300-\u036f]/g, '')
    .replace(/[’‘´]/g, "'")
    .replace(/\s+/g, ' ')
    .replace(/ ?\/ ?/g, '/')
    .trim()
    .toLowerCase()
}

/**
 * Whether two loose names differ only in what joins their words, or by one slip in a word of at least `minLetters`: a letter
 * more, a wrong one, or two in the wrong order. Names that differ in a digit are meant to.
 */
export function isTypo(a: string, b: string, minLetters: number): boolean {
  if (Math.abs(a.length - b.length) > 3) return false
  if (a.replace(/[ _-]/g, '') === b.replace(/[ _-]/g, '')) return true
  const [long, short] = a.length >= b.length ? [a, b] : [b, a]
  let at = 0
  while (at < short.length && long[at] === short[at]) at++
  const isSwap = long[at] === short[at + 1] && long[at + 1] === short[at]
  const wrong = long.length > short.length ? 0 : isSwap ? 2 : 1
  if (long.slice(at + Math.max(1, wrong)) !== short.slice(at + wrong)) return false
  const slip = long.charAt(at) + short.slice(at, at + wrong)
  const word = (/\p{L}*$/u.exec(long.slice(0, at))?.[0] ?? '') + (/^\p{L}*/u.exec(long.slice(at))?.[0] ?? '')
  return /^\p{L}+$/u.test(slip) && word.length >= minLetters
}
