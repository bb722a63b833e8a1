/** Runs the command that the process was started with, and ends the process. */

import { setMaxListeners } from 'node:events'
import { checkAddons } from '../node/platform/addons.ts'
import { checkNodeVersion } from '../node/platform/node-version.ts'
import { CommandContext } from './context.ts'
import { InterruptedError } from './errors.ts'
import { EXIT_FAILURE, exitCodeOf } from './exit-codes.ts'
import { IncompleteError } from './files/batch.ts'
import { dieOf, watchForInterrupt } from './interrupt.ts'
import { asksForJson } from './invocation.ts'
import { runProgram } from './program.ts'
import { Output } from './ui/output.ts'

const TUNE_AFTER_MS = 300

const args = process.argv.slice(2)
const output = new Output(asksForJson(args))
const signal = watchForInterrupt()
// Every operation in flight listens to this signal. The code that starts them bounds their number.
setMaxListeners(0, signal)
// A failed write is reported to its callback. Without a listener, the 'error' event would also crash the process.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})

// Tuning V8 helps only a long command, so a short one does not wait for the module to load.
setTimeout(async () => (await import('../node/os/v8-tuning.ts')).tuneEngine(), TUNE_AFTER_MS).unref()

let exitCode = 0
let interruption: InterruptedError | undefined
try {
  await runProgram(args, new CommandContext(output, signal))
} catch (error) {
  if (signal.reason instanceof InterruptedError) interruption = signal.reason
  exitCode = interruption?.exitCode ?? exitCodeOf(error instanceof IncompleteError ? error.cause : error)
  const cause = interruption ?? (exitCode === EXIT_FAILURE ? unlessUnsupported(error) : error)
  output.error(cause, exitCode, error instanceof IncompleteError ? error.details() : [])
}
// Exiting, rather than running out of work, does not wait for the rest of an input that is not needed.
process.stderr.write('', () => (interruption ? dieOf(interruption.signal) : process.exit(exitCode)))

/** A missing addon shows in many ways, such as a node that ends as it starts. Only a command that has failed pays for the check. */
function unlessUnsupported(error: unknown): unknown {
  try {
    checkNodeVersion()
    checkAddons()
    return error
  } catch (unsupported) {
    return unsupported
  }
}
