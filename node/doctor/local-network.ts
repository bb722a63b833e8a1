import { BlockList } from 'node:net'
import type { NetworkReport } from '../api/network.ts'
import { type System, thisSystem } from '../platform/system.ts'
import type { Finding } from './finding.ts'

const LOCAL_NETWORKS = new BlockList()
LOCAL_NETWORKS.addSubnet('10.0.0.0', 8)
LOCAL_NETWORKS.addSubnet('172.16.0.0', 12)
LOCAL_NETWORKS.addSubnet('192.168.0.0', 16)
LOCAL_NETWORKS.addSubnet('169.254.0.0', 16)
LOCAL_NETWORKS.addSubnet('fc00::', 7, 'ipv6')
LOCAL_NETWORKS.addSubnet('fe80::', 10, 'ipv6')

/**
 * From macOS 15 on, a node that launchd starts needs the user's leave to dial the LAN. Without it, a dial fails at once
 * as it does for a sleeping laptop, and no call tells the two apart. So this is a hint, unless a machine there has answered.
 */
export function checkLocalNetwork({ members }: NetworkReport, system: System = thisSystem): Finding[] {
  const problems = members
    .flatMap(({ attempts }) => attempts)
    .flatMap(({ address, problem }) => (isOnLocalNetwork(address) ? problem : []))
  const hasAnswer = problems.some((problem) => /refused|another node/.test(problem))
  const isUnreachable = problems.some((problem) => /no such host/.test(problem))
  if (!system.guardsLocalNetwork || hasAnswer || !isUnreachable) return []
  return [
    {
      level: members.some(({ connection }) => connection === 'direct') ? 'ok' : 'warning',
      check: 'network',
      message: 'if the members that are away are awake, macOS may be keeping this node off the local network',
      advice:
        'switch on "node" in System Settings > Privacy & Security > Local Network, then restart this node',
    },
  ]
}

function isOnLocalNetwork(address: string): boolean {
  const [, version, host] = /^\/ip([46])\/([^/]+)\/tcp\/\d+$/.exec(address) ?? []
  return host !== undefined && LOCAL_NETWORKS.check(host, version === '4' ? 'ipv4' : 'ipv6')
}
