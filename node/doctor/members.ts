import type { CodeParameters, StoreStatus } from '../../protocol/api.ts'
import type { NetworkReport, Reach } from '../api/network.ts'
import { answersTo, type MemberRow } from '../monitoring/summary.ts'
import type { Finding } from './finding.ts'

const LOOPBACK_ADDRESS = /^\/(ip4\/127\.|ip6\/::1\/|dns[46]?\/localhost\/)/

/** What a failed dial means. The first cause that fits any address is shown, so the most specific come first. */
const CAUSES: [RegExp, string][] = [
  [/refused/, 'its machine is there, but no node listens on that port; run "rwmesh run --detach" on it'],
  [/another node/, 'its address has passed to another node; start its own, which announces where it is now'],
  [/name is not known/, 'its host name does not resolve; check DNS, and the VPN if there is one'],
  [/no answer|no such host/, 'it is asleep, off or on another network, or a firewall drops its port'],
  [/no route/, 'this machine is not on its network; check the connection, and the VPN if there is one'],
]

export function checkNetwork({ addresses, discovers, members }: NetworkReport): Finding {
  const where = `this node listens on ${addresses.join(', ')}`
  if (discovers) return { level: 'ok', check: 'network', message: where }
  const hasRemote = members.some(({ attempts }) =>
    attempts.some(({ address }) => !LOOPBACK_ADDRESS.test(address)),
  )
  return {
    level: hasRemote ? 'warning' : 'ok',
    check: 'network',
    message: `${where}, which no other machine can dial`,
    advice: hasRemote
      ? 'run "rwmesh stop", then "rwmesh run --detach --listen /ip4/0.0.0.0/tcp/0"'
      : undefined,
  }
}

/** A member that is away is no fault in itself, so that is a warning at most. */
export function checkPresence(status: StoreStatus, network: NetworkReport): Finding[] {
  const { peers, others } = answersTo(status)
  return [...peers, ...others]
    .filter(({ name, tone }) => name !== status.self || tone !== 'good')
    .map((member): Finding => {
      const { name, state, tone, detail } = member
      const reach = network.members.find((candidate) => candidate.name === name)
      const isRelayed = state === 'up' && reach?.connection === 'relayed'
      return {
        level: member.runsTwice ? 'problem' : tone !== 'good' && peers.includes(member) ? 'warning' : 'ok',
        check: 'member',
        subject: name,
        message: [state, detail, isRelayed && 'through a relay, which is slower'].filter(Boolean).join('; '),
        details:
          state === 'away' ? reach?.attempts.map((each) => `${each.address}: ${each.problem}`) : undefined,
        advice: advise(member, reach, status.code),
      }
    })
}

/** Releases work together, but an older member lacks what came later, so a mixed fleet is worth a warning. */
export function checkReleases({ peers, clients }: StoreStatus): Finding {
  const members = [...peers, ...clients].filter(({ revoked }) => !revoked)
  const namesWith = (release?: string) =>
    members.flatMap((member) => (member.release === release ? member.name : [])).join(', ')
  const releases = [...new Set(members.flatMap(({ release }) => release ?? []))].sort()
  const parts = releases.map((release) => `${release} on ${namesWith(release)}`)
  if (namesWith(undefined)) parts.push(`not heard from ${namesWith(undefined)}`)
  const isMixed = releases.length > 1
  return {
    level: isMixed ? 'warning' : 'ok',
    check: 'release',
    message: parts.join('; '),
    advice: isMixed ? 'upgrade the older members one at a time, and restart their nodes' : undefined,
  }
}

function advise(
  { name, state, isFull, runsTwice }: MemberRow,
  reach: Reach | undefined,
  { w, n }: CodeParameters,
): string | undefined {
  if (runsTwice)
    return `a home of ${name} was copied; run "rwmesh stop" on one of the two and delete that home, and use "rwmesh invite" to add a machine`
  if (state === 'doubted')
    return `it votes again by itself once it is up together with ${Math.min(n - w + 1, n - 1)} of the other peers; if they are gone for good, run "rwmesh scrub --repair --force"`
  if (isFull) return `make room on the disk of ${name}, or delete objects with "rwmesh rm"`
  if (state === 'up') return undefined
  if (state === 'revoked') return `invite a new laptop, then run "rwmesh replace ${name} NEW"`
  if (state === 'rebuilding') return 'it was emptied or restored from a backup; run "rwmesh scrub --repair"'
  if (reach && reach.connection !== 'none') {
    return 'it is connected but does not answer, as when it is suspended or overloaded; run "rwmesh doctor" on it'
  }
  if (!reach?.attempts.length) return 'no address of it is known; start it on the same network as any member'
  const cause = CAUSES.find(([pattern]) => reach.attempts.some(({ problem }) => pattern.test(problem)))
  return cause?.[1] ?? 'run "rwmesh doctor" on it'
}
