import '../../node/os/shim.ts'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { generateKeyPair } from '@libp2p/crypto/keys'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { onTestFinished } from 'vitest'
import { beginStore, createNode, foundStore, joinStore } from '../../node/index.ts'

export const named = (count, prefix = 'p') =>
  Array.from({ length: count }, (_, index) => `${prefix}${index + 1}`)
export const codeOf = (k, r, w, n) => ({ k, r, w, n })

/** Real nodes in this process, whose fleet can change. */
export async function emptyFleet() {
  const root = await mkdtemp(join(tmpdir(), 'rwmesh-fleet-'))
  const nodes = {}
  const laptops = {}
  onTestFinished(async () => {
    await Promise.all(Object.values(nodes).map((node) => node.stop()))
    await rm(root, { recursive: true, force: true })
  })

  async function laptop(name) {
    const privateKey = await generateKeyPair('Ed25519')
    laptops[name] ??= {
      privateKey,
      id: peerIdFromPrivateKey(privateKey).toString(),
      directory: join(root, name),
    }
    return laptops[name]
  }

  async function start(...names) {
    for (const name of names.filter((one) => !nodes[one])) {
      const addresses = Object.fromEntries(
        Object.entries(nodes).map(([other, node]) => [other, node.addresses]),
      )
      const { id, ...init } = laptops[name]
      nodes[name] = await createNode({ addresses, ...init, listen: ['/ip4/127.0.0.1/tcp/0'] })
    }
  }

  async function stop(...names) {
    await Promise.all(names.map((name) => nodes[name]?.stop()))
    for (const name of names) delete nodes[name]
  }

  return {
    nodes,
    laptops,
    laptop,
    start,
    stop,
    store: (name) => nodes[name].store,

    async only(...names) {
      await stop(...Object.keys(nodes).filter((name) => !names.includes(name)))
      await start(...names)
    },

    async begin(name, code) {
      const founder = await laptop(name)
      founder.configuration = await beginStore({ code, founder: { name, id: founder.id } })
      await start(name)
    },

    async found(code, roles) {
      const members = []
      for (const [name, role] of Object.entries(roles))
        members.push({ name, role, id: (await laptop(name)).id })
      const configuration = await foundStore({ code, members })
      for (const { name } of members) laptops[name].configuration = configuration
      await start(...Object.keys(roles))
    },

    async redeem(name, { invite }) {
      const newcomer = await laptop(name)
      const joined = await joinStore({ invite, name, privateKey: newcomer.privateKey })
      newcomer.configuration = joined.configuration
      await start(name)
    },
  }
}

/** Peers p1 … pN, any spares, and a client called `desk`. */
export async function fleetOf(code, spares = []) {
  const fleet = await emptyFleet()
  const holders = [...named(code.n), ...spares].map((name) => [name, 'member'])
  await fleet.found(code, { ...Object.fromEntries(holders), desk: 'client' })
  return { ...fleet, desk: fleet.store('desk') }
}
