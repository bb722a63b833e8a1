// One end of a bare link. The listener answers each block with a byte; the dialer measures.
import '../../../dist/node/os/shim.js'
import { randomBytes } from 'node:crypto'
import { noise } from '@chainsafe/libp2p-noise'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { tuneEngine } from '../../../dist/node/os/v8-tuning.js'
import { secureLink } from '../../../dist/node/transport/secure-link.js'
import { runAsChild } from './child.js'
import { MIB, median, medianMs, mibPerSecond, msOf, repeat } from './measure.js'

const BLOCK_BYTES = { '/bulk': MIB, '/ping': 1 }
const BLOCKS_IN_FLIGHT = 3
const BLOCKS_A_ROUND = 48
const ROUNDS = 7
const PINGS = 2001

await runAsChild(async ({ kind, address }) => {
  if (kind === 'tuned') tuneEngine()
  const stock = { transports: [tcp()], connectionEncrypters: [noise()], streamMuxers: [yamux()] }
  const libp2p = await createLibp2p({
    ...(kind === 'tuned' ? secureLink() : stock),
    addresses: { listen: ['/ip4/127.0.0.1/tcp/0'] },
    connectionMonitor: { enabled: false },
  })
  return address ? measure(libp2p, multiaddr(address)) : listen(libp2p)
})

async function listen(libp2p) {
  for (const [protocol, blockBytes] of Object.entries(BLOCK_BYTES)) {
    await libp2p.handle(protocol, (stream) => {
      let held = 0
      stream.addEventListener('message', ({ data }) => {
        for (held += data.byteLength; held >= blockBytes; held -= blockBytes) stream.send(new Uint8Array(1))
      })
    })
  }
  return libp2p.getMultiaddrs()[0].toString()
}

async function measure(libp2p, address) {
  const sendBlock = await sender(libp2p, address, '/bulk')
  const keepSending = () => repeat(BLOCKS_A_ROUND, sendBlock)
  const round = () => Promise.all(Array.from({ length: BLOCKS_IN_FLIGHT }, keepSending))
  const roundMs = median(await repeat(ROUNDS, () => msOf(round)))
  return {
    mibPerSecond: mibPerSecond(BLOCKS_IN_FLIGHT * BLOCKS_A_ROUND * BLOCK_BYTES['/bulk'], roundMs),
    roundTripMs: await medianMs(PINGS, await sender(libp2p, address, '/ping')),
  }
}

/** A function that sends one block, and resolves when that is answered. */
async function sender(libp2p, address, protocol) {
  const stream = await libp2p.dialProtocol(address, protocol)
  const block = randomBytes(BLOCK_BYTES[protocol])
  const waiting = []
  stream.addEventListener('message', ({ data }) => {
    for (const resolve of waiting.splice(0, data.byteLength)) resolve()
  })
  return () =>
    new Promise((resolve) => {
      waiting.push(resolve)
      stream.send(block)
    })
}
