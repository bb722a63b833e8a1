import { noise } from '@chainsafe/libp2p-noise'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import type { Libp2pOptions } from 'libp2p'
import { MAX_BYTES_IN_FLIGHT } from '../../protocol/limits.ts'
import { lean, SOCKET_BUFFER_BYTES } from './lean-noise.ts'

/** Passed on to Node's sockets. */
const SOCKET_OPTIONS = { noDelay: true, highWaterMark: SOCKET_BUFFER_BYTES }

/** TCP, Noise and yamux, as options for `createLibp2p`. */
export function secureLink(): Pick<Libp2pOptions, 'transports' | 'connectionEncrypters' | 'streamMuxers'> {
  return {
    transports: [tcp({ dialOpts: SOCKET_OPTIONS, listenOpts: SOCKET_OPTIONS })],
    connectionEncrypters: [(components) => lean(noise()(components))],
    // The window must stay below the read buffer.
    streamMuxers: [yamux({ streamOptions: { maxStreamWindowSize: MAX_BYTES_IN_FLIGHT } })],
  }
}
