import { afterAll, beforeAll, onTestFinished } from 'vitest'
import { remoteParts } from '../../node/control/client.ts'
import { createEndpoint, publishEndpoint, removeOutsideSocket } from '../../node/control/endpoint.ts'
import { connectToDaemon } from '../../node/control/handshake.ts'
import { Lifetime } from '../../node/control/lifetime.ts'
import { ControlServer } from '../../node/control/server.ts'
import { homeAt } from '../../node/home/layout.ts'
import { openLog } from '../../node/home/log.ts'
import { useFolder } from '../cli/support.ts'

/**
 * A real control server on a real socket. Each test scripts the store `behind` it, to produce on demand
 * what a mesh does only by chance.
 */
export function useScriptedNode() {
  const home = homeAt(useFolder())
  const behind = {}
  let node
  beforeAll(async () => {
    node = await startScriptedNode(home, behind)
    node.lifetime.keep()
  })
  afterAll(() => node.close())
  return { home, behind, endpoint: () => node.endpoint }
}

export async function startScriptedNode(home, store) {
  const endpoint = await createEndpoint(home)
  const lifetime = new Lifetime()
  const node = Promise.resolve({ store, listen: '' })
  const server = new ControlServer({ endpoint, lifetime, log: openLog(home.logFile), node })
  await server.listen()
  await publishEndpoint(home, endpoint)
  const close = async () => {
    await server.close()
    await removeOutsideSocket(endpoint)
  }
  return { endpoint, lifetime, close }
}

/** A client with a channel of its own, for one test. */
export async function connectClient(endpoint) {
  const channel = await connectToDaemon(endpoint)
  onTestFinished(() => channel.close())
  return { channel, ...remoteParts(channel) }
}

/** Makes every put wait, and gives the signal and the `resolve` of each that has arrived. */
export function hangPuts(store) {
  const arrived = []
  store.put = (_name, _content, { signal }) => new Promise((resolve) => arrived.push({ signal, resolve }))
  return arrived
}
