import { execFile, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { generateKeyPair, privateKeyToProtobuf } from '@libp2p/crypto/keys'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { foundStore } from '../../node/found.ts'

export const PORT = 4701
const UNSHARE = ['--user', '--map-root-user', '--net']
const MASQUERADE = `nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; add rule ip nat out oifname wan masquerade'`
const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` }

/** Why there can be no lab on this machine, if so. */
export function obstacle() {
  const trial = `nsenter --version && ip link add name br0 type bridge && ip link add type veth && ${MASQUERADE}`
  const { status, stderr, error } = spawnSync('unshare', [...UNSHARE, 'sh', '-c', trial], { env })
  if (status === 0) return undefined
  return `needs Linux network namespaces, iproute2 and nftables: ${error?.message ?? String(stderr).trim()}`
}

/**
 * A network with no link to the machine's own. Its namespaces have no names: each is held by a process
 * that ends with this one, so that nothing can clash or be left behind.
 */
export async function openLab(onTestFinished) {
  const folder = await mkdtemp(join(tmpdir(), 'rwmesh-lab-'))
  const children = []
  const launch = ([program, ...args], stdio) => {
    const child = spawn(program, args, { env, stdio })
    children.push({ child, exited: once(child, 'exit') })
    return child
  }
  onTestFinished(async () => {
    for (const { child } of children) child.kill('SIGKILL')
    await Promise.all(children.map(({ exited }) => exited))
    await rm(folder, { recursive: true, force: true })
  })

  async function namespace(maker) {
    const holder = launch(
      [...maker, 'sh', '-c', 'ip link set lo up; echo; exec cat'],
      ['pipe', 'pipe', 'inherit'],
    )
    await once(holder.stdout, 'data')
    const enter = ['nsenter', `--target=${holder.pid}`, '--user', '--net', '--preserve-credentials']
    const sh = async (script) =>
      (await promisify(execFile)(enter[0], [...enter.slice(1), 'sh', '-ec', script], { env })).stdout
    return { pid: holder.pid, enter, sh }
  }
  const switches = await namespace(['unshare', ...UNSHARE])
  const bridges = new Map()
  let cables = 0

  async function host() {
    const { pid, enter, sh } = await namespace([...switches.enter, 'unshare', '--net'])
    const ports = {}
    const bridge = (name) => {
      if (!bridges.has(name))
        bridges.set(name, switches.sh(`ip link add name ${name} up type bridge mcast_snooping 0`))
      return bridges.get(name)
    }
    const setAddress = (device, address, gateway?) =>
      sh(
        `ip -4 address flush dev ${device}; ip address add ${address}/24 dev ${device}; ${gateway ? `ip route replace default via ${gateway}` : ''}`,
      )
    return {
      enter,
      sh,
      setAddress,
      /** Each device has the name of the network that it is plugged into. */
      async plug(network, address, gateway?) {
        await bridge(network)
        const port = `port${cables++}`
        ports[network] = port
        await switches.sh(
          `ip link add name ${port} up master ${network} type veth peer name ${network} netns ${pid}`,
        )
        // Or its link-local IPv6 address would turn up a moment later, and look like a move.
        await sh(`ip link set dev ${network} addrgenmode none || true; ip link set dev ${network} up`)
        await setAddress(network, address, gateway)
      },
      /** Packets vanish, and the host sees no change. */
      cut: (network) => switches.sh(`ip link set dev ${ports[network]} nomaster`),
      mend: (network) => switches.sh(`ip link set dev ${ports[network]} master ${network}`),
    }
  }

  async function hostOn(network, address, gateway?) {
    const made = await host()
    await made.plug(network, address, gateway)
    return made
  }

  /** `addresses` is by network. With `nat`, it hides the others behind its address on `wan`. */
  async function router(addresses, { nat = false } = {}) {
    const made = await host()
    for (const [network, address] of Object.entries(addresses)) await made.plug(network, address)
    await made.sh(`echo 1 > /proc/sys/net/ipv4/ip_forward; ${nat ? MASQUERADE : ''}`)
    return made
  }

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

  return { hostOn, router, found, processOn }
}

export function tcp(host, port = PORT) {
  return `/ip4/${host}/tcp/${port}`
}
