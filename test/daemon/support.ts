import { afterAll, beforeAll } from 'vitest'
import { createEndpoint, publishEndpoint, removeOutsideSocket } from '../../node/control/endpoint.ts'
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
  let endpoint
  let server
  beforeAll(async () => {
    endpoint = await createEndpoint(home)
    const lifetime = new Lifetime()
    lifetime.keep()
    const node = async () => ({ store: behind, listen: '' })
    server = new ControlServer({ endpoint, lifetime, log: openLog(home.logFile), node })
    await server.listen()
    await publishEndpoint(home, endpoint)
  })
  afterAll(async () => {
    await server.close()
    await removeOutsideSocket(endpoint)
  })
  return { home, behind, endpoint: () => endpoint }
}
