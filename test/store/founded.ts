import '../../node/os/shim.ts'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { noise } from '@chainsafe/libp2p-noise'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { onTestFinished } from 'vitest'
import { createNode, foundStore, PROTOCOL } from '../../node/index.ts'
import { ClientStream } from '../../node/transport/client-stream.ts'

/** A store whose identities the test holds, so that it can speak the protocol as any member, or as none. */
export async function foundedForTest(code, roles) {
  const root = await mkdtemp(join(tmpdir(), 'rwmesh-founded-'))
  const names = Object.keys(roles)
  const keys = Object.fromEntries(
    await Promise.all(names.map(async (name) => [name, await generateKeyPair('Ed25519')])),
  )
  const members = names.map((name) => ({
    name,
    role: roles[name],
    id: peerIdFromPrivateKey(keys[name]).toString(),
  }))
  const configuration = await foundStore({ code, members })
  const nodes = {}
  const speakers = []
  const logged = []
  const write = (fields, message) => logged.push(JSON.stringify({ ...fields, message }))
  onTestFinished(async () => {
    await Promise.all([...Object.values(nodes), ...speakers].map((node) => node.stop()))
    await rm(root, { recursive: true, force: true })
  })

  const initOf = (name) => ({
    privateKey: keys[name],
    listen: ['/ip4/127.0.0.1/tcp/0'],
    directory: join(root, name),
    configuration,
    addresses: Object.fromEntries(Object.entries(nodes).map(([other, node]) => [other, node.addresses])),
    log: { info: write, warn: write, error: write },
  })

  async function start(...starting) {
    for (const name of starting) nodes[name] = await createNode(initOf(name))
  }

  async function stop(...stopping) {
    for (const name of stopping) {
      await nodes[name].stop()
      delete nodes[name]
    }
  }

  /** A bare libp2p node with a member's identity, or with a stranger's. */
  async function speakAs(name, peer) {
    const libp2p = await createLibp2p({
      privateKey: keys[name],
      transports: [tcp()],
      connectionEncrypters: [noise()],
      streamMuxers: [yamux()],
    })
    speakers.push(libp2p)
    const openStream = () => libp2p.dialProtocol(multiaddr(nodes[peer].addresses[0]), PROTOCOL)
    const envelope = { id: 1, storeId: configuration.storeId, term: configuration.epoch }
    let stream
    const ask = (request) => {
      if (!stream || stream.hasEnded)
        stream = new ClientStream(openStream(), { bytesSent: 0, bytesReceived: 0 })
      return stream.request({ ...envelope, ...request })
    }
    return { openStream, envelope, ask }
  }

  return { root, keys, configuration, nodes, logged, initOf, start, stop, speakAs }
}

export const FIVE_AND_A_CLIENT = {
  peer1: 'member',
  peer2: 'member',
  peer3: 'member',
  peer4: 'member',
  peer5: 'member',
  client: 'client',
}
