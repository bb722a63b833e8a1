import type { PeerHealth, ScrubOptions, SplitReport } from '../../protocol/api.ts'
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
      const { objects, bytes, peers, unreadable, splits = [], healthy } = report
      await context.output.result(report, [
        `checked ${formatCount(objects, 'object')}, ${formatBytes(bytes)}`,
        ...formatTable([['PEER', 'STATE', 'FOUND'], ...peers.map(describePeer)]),
        ...unreadable.map((name) => `unreadable: ${name}`),
        ...splits.map(describeSplit),
      ])
      if (healthy) return
      const damaged = peers.filter((peer) => peer.damaged && !peer.doubted).map(({ name }) => name)
      const doubted = peers.filter((peer) => peer.doubted).map(({ name }) => name)
      const unmended = splits.filter(({ mended }) => !mended)
      const problems = [
        ...(unmended.length > 0 ? [`${formatCount(unmended.length, 'object')} with two histories`] : []),
        ...(damaged.length > 0 ? [`damage is left on ${damaged.join(', ')}`] : []),
        ...(doubted.length > 0 ? [`${doubted.join(', ')} could not be cleared`] : []),
        ...(unreadable.length > 0 ? [`${formatCount(unreadable.length, 'object')} cannot be read`] : []),
      ]
      const advice =
        repair || doubted.length > 0
          ? 'bring back any peer that is away, and try again'
          : 'run "rwmesh scrub --repair"'
      throw new DamagedError(`${problems.join(', and ')}; ${advice}`)
    })
}

function describeSplit({ name, copies, mended, problem }: SplitReport): string {
  const kept =
    copies.length > 0
      ? `the other content is in ${copies.join(' and ')}`
      : 'the other had no content of its own'
  if (mended) return `split: ${name} had two histories; ${kept}`
  return `split: ${name} has two histories${problem ? `, and was not mended: ${problem}` : ''}`
}

function describePeer(peer: PeerHealth): string[] {
  const counts = {
    'corrupt symbol': peer.corruptSymbols,
    'missing symbol': peer.missingSymbols,
    'corrupt record': peer.corruptRecords,
  }
  const found = [
    ...(peer.rolledBack ? ['emptied or restored from a backup'] : []),
    ...(peer.doubted ? ['its home was copied or moved, and too few peers are here to clear it'] : []),
    ...(peer.failure ? [`cannot list its records: ${peer.failure}`] : []),
    ...Object.entries(counts).flatMap(([noun, count]) => (count > 0 ? formatCount(count, noun) : [])),
  ]
  const whenChecked = found.length > 0 ? 'repaired' : 'healthy'
  const state = peer.doubted
    ? 'doubted'
    : peer.damaged
      ? 'damaged'
      : peer.reachable
        ? whenChecked
        : 'not checked'
  return [peer.name, state, found.join(', ') || '-']
}
