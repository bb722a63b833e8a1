import { getSystemErrorMap } from 'node:util'
import { NotFoundError } from '../../protocol/errors.ts'

/** Advice for a `resume` that needs a choice. */
export const CHOICES = 'give --restore to fetch the missing files, or --delete to delete them for everyone'

/** The directory or the store has changed since the step was planned. Its path is planned again. */
export class StaleError extends Error {
  override name = 'StaleError'

  constructor(message = 'it keeps changing') {
    super(message)
  }
}

/** An error's cause in a few words, without the paths that the system adds. */
export function reasonOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error)
  const errno = 'errno' in error && typeof error.errno === 'number' ? error.errno : undefined
  return (errno !== undefined && getSystemErrorMap().get(errno)?.[1]) || error.message
}

export async function unlessGone<T>(work: Promise<T>): Promise<T | undefined> {
  try {
    return await work
  } catch (error) {
    if (error instanceof NotFoundError) return undefined
    throw error
  }
}

/** For a call whose failure does no harm: gives undefined if it throws. */
export function attempt<T>(call: () => T): T | undefined {
  try {
    return call()
  } catch {
    return undefined
  }
}

export async function unlessStale<T>(work: Promise<T>): Promise<T | undefined> {
  try {
    return await work
  } catch (error) {
    if (error instanceof StaleError) return undefined
    throw error
  }
}
