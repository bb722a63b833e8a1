import type { ComponentLogger, PeerId, PeerStore, PrivateKey, Upgrader } from '@libp2p/interface'
import type { AddressManager, RandomWalk, Registrar } from '@libp2p/interface-internal'
import type { SearchComponents } from '../addresses/search.ts'

/** Every libp2p node has all of these. */
export interface DiscoveryComponents extends SearchComponents {
  peerId: PeerId
  privateKey: PrivateKey
  addressManager: AddressManager
  registrar: Registrar
  peerStore: PeerStore
  upgrader: Upgrader
  randomWalk: RandomWalk
  logger: ComponentLogger
}

/** A view of `original` in which some properties differ. Methods of the original keep their `this`. */
export function overriding<T extends object>(original: T, changes: Partial<T>): T {
  return new Proxy(original, {
    get(_, key) {
      if (key in changes) return Reflect.get(changes, key)
      const value = Reflect.get(original, key)
      return typeof value === 'function' ? value.bind(original) : value
    },
  })
}
