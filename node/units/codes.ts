import type { CodeParameters } from '../../protocol/api.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { tidied } from './text.ts'

const NAMED = /\b([krwn])["'“”]? ?[=:] ?(\d+)/g
const IN_ORDER = /^\d+( ?[,;/-] ?\d+| \d+){3}$/

/** `2,3,4,5`, `(2, 3, 4, 5)`, `k=2, r=3, w=4, n=5` in any order, or JSON. Whether the code can exist is not checked. */
export function parseCode(typed: string): CodeParameters {
  const text = tidied(typed)
    .toLowerCase()
    .replace(/^(code |\* )|\(?k, ?r, ?w, ?n\)? ?=|[()[\]{}]|\.$/g, '')
    .trim()
  const named = [...text.matchAll(NAMED)].map(([, letter, digits]) => [letter, Number(digits)] as const)
  const isAllNamed = named.length === 4 && !/[^ ,;"'“”]/.test(text.replace(NAMED, ''))
  const [k, r, w, n] = isAllNamed
    ? [...'krwn'].map((letter) => new Map(named).get(letter))
    : IN_ORDER.test(text)
      ? text.split(/\D+/).map(Number)
      : []
  if (k !== undefined && r !== undefined && w !== undefined && n !== undefined) return { k, r, w, n }
  throw new InvalidInputError('give four whole numbers k,r,w,n, such as 2,3,4,5')
}
