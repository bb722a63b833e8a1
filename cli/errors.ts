import { constants } from 'node:os'
import { getSystemErrorMap } from 'node:util'
import { hasCode } from '../node/os/files.ts'
import { explainHeld } from '../node/platform/held-files.ts'
import { InvalidInputError } from '../protocol/errors.ts'
import { quoted } from '../protocol/names.ts'

export class UsageError extends Error {
  override name = 'UsageError'
}

/** A local file or pipe failed, through no fault of the command line. */
export class FileError extends Error {
  override name = 'FileError'
}

export class InterruptedError extends Error {
  override name = 'InterruptedError'

  constructor(readonly signal: NodeJS.Signals) {
    super('interrupted')
  }

  /** What a shell reports for a process that dies of this signal. */
  get exitCode(): number {
    return 128 + constants.signals[this.signal]
  }
}

const WRONG_PATH_CODES = ['ENOENT', 'ENOTDIR', 'EISDIR', 'ENAMETOOLONG', 'ELOOP']

/** Puts an error of the operating system in the user's terms. Any other error is given back as it is. */
export function explainFileError(error: unknown, action: 'read' | 'write', path: string): unknown {
  if (!(error instanceof Error && 'errno' in error && typeof error.errno === 'number')) return error
  const reason = hasCode(error, 'EPIPE')
    ? 'the pipe was closed'
    : (explainHeld(error) ?? getSystemErrorMap().get(error.errno)?.[1] ?? error.message)
  const standard = action === 'read' ? 'standard input' : 'to standard output'
  const message = `cannot ${action} ${path === '-' ? standard : quoted(path)}: ${reason}`
  return hasCode(error, ...WRONG_PATH_CODES)
    ? new InvalidInputError(message, { cause: error })
    : new FileError(message, { cause: error })
}
