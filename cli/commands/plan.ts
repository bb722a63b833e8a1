import { Option } from 'commander'
import {
  DEFAULT_UPTIME,
  describeRollbacks,
  formatChance,
  formatCost,
  recommendCode,
  tableOfCodes,
} from '../../node/fleet/plan.ts'
import { countOf, shareOfTime } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { formatTable } from '../ui/format.ts'

const HEADINGS = ['', 'CODE k,r,w,n', 'CAN READ', 'CAN WRITE', 'MAY BE LOST', 'MAY BE STOLEN', 'STORAGE']

export const plan: Verb = (program, { output }) => {
  program
    .command('plan')
    .description('compare the codes for a fleet, and recommend one')
    .requiredOption('--peers <count>', 'how many members will hold symbols', countOf('peer'))
    .addOption(uptimeOption())
    .action(({ peers, uptime }: { peers: number; uptime: number }) => {
      const { code: recommended, why } = recommendCode(peers, uptime)
      const codes = tableOfCodes(peers, uptime)
      const rows = codes.map(({ code: { k, r, w, n }, ...rating }) => [
        k === recommended.k && r === recommended.r ? '*' : '',
        [k, r, w, n].join(),
        formatChance(rating.readChance),
        formatChance(rating.writeChance),
        rating.disksMayBeLost,
        rating.disksMayBeStolen,
        formatCost(rating.storageCost),
      ])
      return output.result({ peers, uptime, recommended, why, codes }, [
        ...formatTable([HEADINGS, ...rows]),
        '',
        ...`* ${why}`.split(/(?<=\.) /),
        ...describeRollbacks(recommended),
        'LOST and STOLEN count disks. The chances take peers to come and go independently.',
      ])
    })
}

export function uptimeOption(): Option {
  return new Option('--uptime <share>', 'how much of the time a peer is up: 0.9, 90 or 90%')
    .argParser(shareOfTime)
    .default(DEFAULT_UPTIME)
}
