import type { PeerHealth, ScrubOptions } from '../../protocol/api.ts'
import { DamagedError } from '../../protocol/errors.ts'
import type { Verb } from '../context.ts'
import { formatBytes, formatCount, formatTable } from '../ui/format.ts'

export const scrub: Verb = (program, context) => {
  program
    .command('scrub')
    .description('check every record and symbol on the reachable peers')
    .option('--repair', 'mend what is found, and rebuild peers that were emptied or restored from a backup')
    .option('--force', 'with --repair: trust such peers as they are, if they cannot be rebuilt in full')
    .action(async ({ repair, force }: ScrubOptions) => {
      const report = await context.withProgress('scrubbing', ({ store }, common) =>
        store.scrub({ repair, force, ...common }),
      )
      const { objects, bytes, peers, unreadable, healthy } = report
      await context.output.result(report, [
        `checked ${formatCount(objects, 'object')}, ${formatBytes(bytes)}`,
        ...formatTable([['PEER', 'STATE', 'FOUND'], ...peers.map(describePeer)]),
        ...unreadable.map((name) => `unreadable: ${name}`),
      ])
      if (healthy) return
      const damaged = peers.filter((peer) => peer.damaged).map(({ name }) => name)
      const problems = [
        ...(damaged.length > 0 ? [`damage is left on ${damaged.join(', ')}`] : []),
        ...(unreadable.length > 0 ? [`${formatCount(unreadable.length, 'object')} cannot be read`] : []),
      ]
      const advice = repair
        ? 'bring back any peer that is away, and try again'
        : 'run "rwmesh scrub --repair"'
      throw new DamagedError(`${problems.join(', and ')}; ${advice}`)
    })
}

function describePeer(peer: PeerHealth): string[] {
  const counts = {
    'corrupt symbol': peer.corruptSymbols,
    'missing symbol': peer.missingSymbols,
    'corrupt record': peer.corruptRecords,
  }
  const found = [
    ...(peer.rolledBack ? ['emptied or restored from a backup'] : []),
    ...Object.entries(counts).flatMap(([noun, count]) => (count > 0 ? formatCount(count, noun) : [])),
  ]
  const whenChecked = found.length > 0 ? 'repaired' : 'healthy'
  const state = peer.damaged ? 'damaged' : peer.reachable ? whenChecked : 'not checked'
  return [peer.name, state, found.join(', ') || '-']
}
