import { join } from 'node:path'
import { generateKeyPair, privateKeyToProtobuf } from '@libp2p/crypto/keys'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { foundStore } from '../../node/fleet/create-store.ts'
import { openNetwork } from './hosts.js'

export { obstacle } from './hosts.js'
export const PORT = 4701

/** Members of a store, each a process on a host of a network of its own. */
export async function openLab(onTestFinished) {
  const { folder, launch, hostOn, router } = await openNetwork(onTestFinished)

  /** Runs member.js on a host. Its functions become methods. */
  function processOn({ enter }) {
    const script = join(import.meta.dirname, 'member.js')
    const child = launch([...enter, process.execPath, script], ['ignore', 'inherit', 'inherit', 'ipc'])
    const calls = []
    child.on('message', ({ id, value, error }) =>
      error ? calls[id].reject(Object.assign(new Error(), error)) : calls[id].resolve(value),
    )
    child.on('exit', () => {
      for (const { reject } of calls) reject(new Error('the process ended'))
    })
    return (method, ...args) =>
      new Promise((resolve, reject) => child.send({ id: calls.push({ resolve, reject }) - 1, method, args }))
  }

  /** Founds a store. `places` gives each member's host, and its role if that is not `member`. */
  async function found(code, places, roles = {}) {
    const founders = await Promise.all(
      Object.keys(places).map(async (name) => {
        const key = await generateKeyPair('Ed25519')
        return { name, role: roles[name], id: peerIdFromPrivateKey(key).toString(), key }
      }),
    )
    const configuration = await foundStore({ code, members: founders })
    const member = ({ name, id, key }) => {
      const call = processOn(places[name])
      const init = { directory: join(folder, name), configuration, listen: [tcp('0.0.0.0')] }
      const start = (more = {}) => call('start', [...privateKeyToProtobuf(key)], { ...init, ...more })
      return [name, { ...places[name], id, call, start }]
    }
    return Object.fromEntries(founders.map(member))
  }

  return { folder, hostOn, router, found, processOn }
}

export function tcp(host, port = PORT) {
  return `/ip4/${host}/tcp/${port}`
}
