// The store as one service among others in an application's own libp2p nodes.
// Run it with: node examples/own-node.js
import assert from 'node:assert/strict'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { noise } from '@chainsafe/libp2p-noise'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { pipe } from 'it-pipe'
import { createLibp2p } from 'libp2p'
import { foundStore, rwmesh } from 'rwmesh'
import { concat, fromString, toString as toText } from 'uint8arrays'

// An application keeps each key, and each node's directory, from one run to the next.
const folder = await mkdtemp(join(tmpdir(), 'rwmesh-example-'))
const members = await Promise.all(
  ['desktop', 'laptop', 'server'].map(async (name) => ({
    name,
    privateKey: await generateKeyPair('Ed25519'),
  })),
)

// Founding needs no network, only the members' peer ids. Any two of these three can read and write.
const configuration = await foundStore({
  code: { k: 1, r: 2, w: 2, n: 3 },
  members: members.map(({ name, privateKey }) => ({ name, id: peerIdFromPrivateKey(privateKey).toString() })),
})

const nodes = {}
const addresses = {}
try {
  for (const { name, privateKey } of members) {
    const node = await createLibp2p({
      privateKey,
      addresses: { listen: ['/ip4/127.0.0.1/tcp/0'] },
      transports: [tcp()],
      connectionEncrypters: [noise()],
      streamMuxers: [yamux()],
      // By default libp2p drops a connection whose ping is late, as it may be behind a large transfer.
      connectionMonitor: { abortConnectionOnPingFailure: false },
      services: {
        store: rwmesh({ directory: join(folder, name), configuration, addresses: { ...addresses } }),
      },
    })
    nodes[name] = node
    await node.services.store.ready()
    addresses[name] = node.getMultiaddrs().map(String)
  }

  // Content streams in and out as async iterables.
  const written = await pipe(
    ['Read from any r. ', 'Write to any w.'],
    async function* (sentences) {
      for await (const sentence of sentences) yield fromString(sentence)
    },
    (bytes) => nodes.desktop.services.store.put('motto.txt', bytes),
  )
  console.log(`desktop wrote version ${written.version} to ${written.peersWritten.join(', ')}`)

  await nodes.desktop.stop()
  const chunks = []
  for await (const chunk of await nodes.laptop.services.store.get('motto.txt')) chunks.push(chunk)
  const text = toText(concat(chunks))
  assert.equal(text, 'Read from any r. Write to any w.')
  console.log(`with desktop stopped, laptop read: ${text}`)
} finally {
  await Promise.all(Object.values(nodes).map((node) => node.stop()))
  await rm(folder, { recursive: true })
}
