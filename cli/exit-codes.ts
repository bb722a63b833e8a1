export const EXIT_FAILURE = 1

/** By the error's name, which survives the trip from the daemon. Scripts depend on these numbers. */
const EXIT_CODES = new Map([
  ['UsageError', 2],
  ['InvalidInputError', 2],
  ['InvalidCodeError', 2],
  ['NotFoundError', 3],
  ['TooFewPeersError', 4],
  ['VersionConflictError', 5],
  ['OutcomeUnknownError', 6],
  ['DamagedError', 7],
])

export function exitCodeOf(error: unknown): number {
  return (error instanceof Error && EXIT_CODES.get(error.name)) || EXIT_FAILURE
}
