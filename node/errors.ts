import { StoreError } from '../protocol/errors.ts'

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
