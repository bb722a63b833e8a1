import { execFile, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'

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
export async function openNetwork(onFinished) {
  const folder = await mkdtemp(join(tmpdir(), 'rwmesh-lab-'))
  const children = []
  const launch = ([program, ...args], stdio) => {
    const child = spawn(program, args, { env, stdio })
    children.push({ child, exited: once(child, 'exit') })
    return child
  }
  const killAll = () => {
    for (const { child } of children) child.kill('SIGKILL')
  }
  process.once('exit', killAll)
  onFinished(async () => {
    process.off('exit', killAll)
    killAll()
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
    const setAddress = (device, address, gateway) =>
      sh(
        `ip -4 address flush dev ${device}; ip address add ${address}/24 dev ${device}; ${gateway ? `ip route replace default via ${gateway}` : ''}`,
      )
    return {
      enter,
      sh,
      setAddress,
      /** Each device has the name of the network that it is plugged into. */
      async plug(network, address, gateway) {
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

  async function hostOn(network, address, gateway) {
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

  return { folder, launch, switches, hostOn, router }
}
