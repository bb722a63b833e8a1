import { FormatError, StoreError } from '../protocol/errors.ts'

/** Another node has the store's directory open. */
export class DirectoryInUseError extends StoreError {
  override name = 'DirectoryInUseError'
}

/** Something else listens on an address that the node was given. */
export class AddressInUseError extends StoreError {
  override name = 'AddressInUseError'
}

/** The service was used before its libp2p node started, or after it stopped. */
export class NotRunningError extends StoreError {
  override name = 'NotRunningError'
}

/** The home's node went away, does not answer, or could not be started. */
export class NodeUnavailableError extends StoreError {
  override name = 'NodeUnavailableError'
}

/** The node is alive, but suspended or stuck. */
export class NodeSilentError extends NodeUnavailableError {}

export class HomeInUseError extends StoreError {
  override name = 'HomeInUseError'
}

/** The node and the command speak different versions of the control protocol. */
export class ReleaseMismatchError extends FormatError {}
