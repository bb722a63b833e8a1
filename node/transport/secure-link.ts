import { noise } from '@chainsafe/libp2p-noise'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import type { Libp2pOptions } from 'libp2p'
import { MAX_BYTES_IN_FLIGHT } from '../../protocol/limits.ts'

/** TCP, Noise and yamux, as options for `createLibp2p`. */
export function secureLink(): Pick<Libp2pOptions, 'transports' | 'connectionEncrypters' | 'streamMuxers'> {
  return {
    transports: [tcp()],
    connectionEncrypters: [noise()],
    // The window must stay below the read buffer.
    streamMuxers: [yamux({ streamOptions: { maxStreamWindowSize: MAX_BYTES_IN_FLIGHT } })],
  }
}
