/** Every error that a store throws on purpose. `name` is stable; the message is for people. */
export class StoreError extends Error {
  override name = 'StoreError'
}

/** A name, number or option that can never work. Nothing changed. */
export class InvalidInputError extends StoreError {
  override name = 'InvalidInputError'
}

export class NotFoundError extends StoreError {
  override name = 'NotFoundError'
}

/** Too few peers answered. Nothing changed. */
export class TooFewPeersError extends StoreError {
  override name = 'TooFewPeersError'

  constructor(
    message: string,
    /** Names of the peers that did not take part. */
    readonly away: string[],
  ) {
    super(message)
  }
}

/** The object is not at the version that the caller asked for. Nothing changed. */
export class VersionConflictError extends StoreError {
  override name = 'VersionConflictError'

  constructor(
    message: string,
    /** The current version, or 0 if the object is absent. */
    readonly currentVersion: number,
  ) {
    super(message)
  }
}

/** The write may have taken effect, or may still do so. */
export class OutcomeUnknownError extends StoreError {
  override name = 'OutcomeUnknownError'
}

/** Too many peers hold bad data to read around them. Nothing was purged. */
export class DamagedError extends StoreError {
  override name = 'DamagedError'
}

/** Other writers kept the object to themselves for too long. Nothing changed. */
export class BusyError extends StoreError {
  override name = 'BusyError'
}

/** This node's role, or the peers, do not allow the operation. Nothing changed. */
export class NotAllowedError extends StoreError {
  override name = 'NotAllowedError'
}

/** Stored data or a configuration that this release cannot use. */
export class FormatError extends StoreError {
  override name = 'FormatError'
}
