import { InvalidInputError } from '../../protocol/errors.ts'
import { AMOUNT, parseAmount, UP_TO_MAX } from './numbers.ts'
import { tidied } from './text.ts'

const SIZE = new RegExp(`^(?<amount>${AMOUNT}) ?(?:(?<prefix>[kmgtp])(?<binary>i)?)?(?<unit>bytes?|b)?$`, 'i')
/** `stat` and `inspect` print each size a second time, rounded. */
const RESTATEMENT = / \([\d.]+ \w+\)$/

/** Bytes. As in `dd` and `head`, `4k` and `4KiB` are 4096, and `4kB` is 4000. An error's message is advice. */
export function parseSize(typed: string): number {
  const text = tidied(typed).replace(RESTATEMENT, '')
  const { amount = '', prefix, binary, unit } = SIZE.exec(text)?.groups ?? {}
  const size = /^0x[\da-f]+$/i.test(text)
    ? Number(text)
    : prefix
      ? Math.round(
          parseAmount(amount) *
            (unit && !binary ? 1000 : 1024) ** ('kmgtp'.indexOf(prefix.toLowerCase()) + 1),
        )
      : parseAmount(amount, true)
  if (Number.isSafeInteger(size)) return size
  throw new InvalidInputError(`give a whole number of bytes ${UP_TO_MAX}, or a size such as 4k or 1.5MB`)
}
