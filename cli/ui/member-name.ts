import { MEMBER_NAME } from '../../protocol/configuration.ts'
import { memberName } from '../arguments.ts'
import { UsageError } from '../errors.ts'
import { askLine } from './prompts.ts'

const MAX_PROMPTS = 3

/** Whether this is what a message prints in the place of a member's name. */
export function isNamePlaceholder(name: string): boolean {
  return /^(NAME|SPARE|NEW|OLD|MEMBER|<.+>)$/.test(name)
}

/** A member keeps its name for good, so one that is missing or a placeholder is asked for. */
export async function chooseName(given: string | undefined, signal: AbortSignal): Promise<string> {
  if (given !== undefined && !isNamePlaceholder(given)) return given
  for (let prompts = 0; prompts < MAX_PROMPTS; prompts++) {
    const question =
      prompts === 0
        ? 'A name for this laptop, such as ann-laptop:'
        : 'Use only letters, digits, dots and dashes. Name:'
    const typed = await askLine(question, signal)
    if (typed === undefined) break
    const name = memberName(typed).normalize('NFC')
    if (MEMBER_NAME.test(name) && !isNamePlaceholder(name)) return name
  }
  const problem =
    given === undefined ? 'this laptop needs a name' : `${given} is a placeholder for this laptop's name`
  throw new UsageError(`${problem}; give one, as in --name ann-laptop`)
}
