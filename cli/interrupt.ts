import { thisSystem } from '../node/platform/system.ts'
import { InterruptedError } from './errors.ts'

/** Windows sends SIGBREAK for Ctrl-Break, and SIGHUP when the window is closed. */
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGBREAK'] as const
/** How long a command may take to clean up. */
const MAX_CLEAN_UP_MS = 30_000
/** npm passes on a Ctrl-C that the terminal has already delivered. That is not the user insisting. */
const ECHO_MS = 1000

/** Aborts at the first signal, so that the command cleans up. A later one ends the process at once. */
export function watchForInterrupt(): AbortSignal {
  const controller = new AbortController()
  let firstAt = 0
  for (const signal of SIGNALS) {
    process.on(signal, () => {
      if (!controller.signal.aborted) {
        firstAt = performance.now()
        controller.abort(new InterruptedError(signal))
        setTimeout(() => dieOf(signal), MAX_CLEAN_UP_MS).unref()
      } else if (performance.now() - firstAt > ECHO_MS) dieOf(signal)
    })
  }
  return controller.signal
}

/** A shell stops its loop or script only if the command died of the signal, not if it merely failed. */
export function dieOf(signal: NodeJS.Signals): void {
  process.removeAllListeners(signal)
  if (thisSystem.hasSignals) process.kill(process.pid, signal)
  // For Windows, and for the first process of a container, which cannot be signalled to death.
  process.exit(new InterruptedError(signal).exitCode)
}
