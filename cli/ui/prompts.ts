import { once } from 'node:events'
import { openSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { ReadStream } from 'node:tty'
import { fromEnvironment, type Passphrases } from '../../node/home/key-file.ts'
import { thisSystem } from '../../node/platform/system.ts'
import { printable } from '../../protocol/names.ts'

const MAX_PROMPTS = 3

/** The passphrase in the environment, and then what a person at the terminal types. */
export function passphrasesFromUser(signal: AbortSignal): Passphrases {
  return async function* (home) {
    yield* fromEnvironment()
    for (let prompts = 0; prompts < MAX_PROMPTS; prompts++) {
      const question = prompts === 0 ? `Passphrase for ${home.root}:` : 'That was not it. Passphrase:'
      const typed = await askSecret(question, signal)
      if (typed === undefined) return
      yield typed
    }
  }
}

/** Gives undefined if there is no terminal to ask on, or it gives no answer. */
export async function askSecret(question: string, signal: AbortSignal): Promise<string | undefined> {
  const input = process.stderr.isTTY ? openKeyboard() : undefined
  if (!input) return undefined
  const { default: password } = await import('@inquirer/password')
  try {
    return await password({ message: printable(question) }, { input, output: process.stderr, signal })
  } catch (error) {
    // The prompt takes Ctrl-C as a key, so the signal has yet to be sent.
    if (Object(error).name === 'ExitPromptError' && !signal.aborted) {
      const aborted = once(signal, 'abort')
      process.emit('SIGINT')
      await aborted
    }
    signal.throwIfAborted()
    throw error
  } finally {
    if (input !== process.stdin) input.destroy()
  }
}

/** The same for an answer that may show. The terminal itself edits the line, and sends Ctrl-C as a signal. */
export async function askLine(question: string, signal: AbortSignal): Promise<string | undefined> {
  const input = process.stderr.isTTY ? openKeyboard() : undefined
  if (!input) return undefined
  process.stderr.write(`${printable(question)} `)
  const lines = createInterface({ input, terminal: false, signal })
  try {
    const { value } = await lines[Symbol.asyncIterator]().next()
    signal.throwIfAborted()
    return value
  } finally {
    lines.close()
    if (input !== process.stdin) input.destroy()
  }
}

/** Standard input may be carrying the content of a `put`. */
function openKeyboard(): ReadStream | undefined {
  if (process.stdin.isTTY) return process.stdin
  try {
    return new ReadStream(openSync(thisSystem.keyboard, 'r+'))
  } catch {
    return undefined
  }
}
