import { BlockList } from 'node:net'
import { networkInterfaces } from 'node:os'
import { isStartable, start, stop } from '@libp2p/interface'
import { mdns } from '@libp2p/mdns'
import { type AddressBook, isLoopback } from '../addresses/address-book.ts'
import { assume, noteFallback } from '../os/fallbacks.ts'
import { type DiscoveryComponents, overriding } from './components.ts'

const SERVICE_TAG = '_rwmesh._udp.local'
const QUERY_INTERVAL_MS = 20_000

/** Asks the LAN for members at once, and then now and again, by mDNS. Returns the function that stops it. */
export async function startLan(node: DiscoveryComponents, book: AddressBook): Promise<() => Promise<void>> {
  try {
    return await startMdns(node, book)
  } catch (error) {
    noteFallback('mDNS', error)
    return async () => {}
  }
}

/** The service is started by hand, with a view of the node, so that it can follow the machine's addresses. */
async function startMdns(node: DiscoveryComponents, book: AddressBook): Promise<() => Promise<void>> {
  const addressManager = overriding(node.addressManager, {
    getAddresses: () => node.addressManager.getAddresses().filter((address) => !isLoopback(address)),
  })
  const service = mdns({ serviceTag: SERVICE_TAG, interval: QUERY_INTERVAL_MS })(
    overriding(node, { addressManager }),
  )
  assume(isStartable(service), 'the service cannot be started by hand')
  const subnets = localSubnets()
  // Anybody on the LAN can answer, so an answer must not send this node to a host beyond it.
  const isLocal = (address: string) => {
    const [, version, host] = /^\/ip([46])\/([^/]+)\/tcp\/\d+$/.exec(address) ?? []
    return host !== undefined && subnets.check(host, version === '4' ? 'ipv4' : 'ipv6')
  }
  service.addEventListener('peer', ({ detail: { id, multiaddrs } }) =>
    book.overhear(id.toString(), multiaddrs.map(String).filter(isLocal)),
  )
  await start(service)
  return () => stop(service)
}

/** This machine's addresses other than loopback, such as `192.168.1.7/24`. */
export function interfaceAddresses(): string[] {
  return Object.values(networkInterfaces()).flatMap((addresses = []) =>
    addresses.flatMap(({ internal, cidr }) => (internal || cidr === null ? [] : cidr)),
  )
}

function localSubnets(): BlockList {
  const subnets = new BlockList()
  for (const cidr of interfaceAddresses()) {
    const [host = '', prefix] = cidr.split('/')
    subnets.addSubnet(host, Number(prefix), host.includes(':') ? 'ipv6' : 'ipv4')
  }
  return subnets
}
