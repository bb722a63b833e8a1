import { InvalidArgumentError, Option } from 'commander'
import {
  DEFAULT_UPTIME,
  formatChance,
  formatCost,
  recommendCode,
  tableOfCodes,
} from '../../node/fleet/plan.ts'
import { wholeNumber } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { formatTable } from '../ui/format.ts'

const HEADINGS = ['', 'CODE k,r,w,n', 'CAN READ', 'CAN WRITE', 'MAY BE LOST', 'MAY BE STOLEN', 'STORAGE']

export const plan: Verb = (program, { output }) => {
  program
    .command('plan')
    .description('compare the codes for a fleet, and recommend one')
    .requiredOption('--peers <count>', 'how many members will hold symbols', wholeNumber)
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
        'LOST and STOLEN count disks. The chances take peers to come and go independently.',
      ])
    })
}

export function uptimeOption(): Option {
  return new Option('--uptime <share>', 'how much of the time a peer is up: 0.9, 90 or 90%')
    .argParser(parseUptime)
    .default(DEFAULT_UPTIME)
}

/** A bare number up to 1 is a share, and a larger one a percentage. */
function parseUptime(typed: string): number {
  const [, digits, percent] = /^\s*(\d+\.?\d*|\.\d+)\s*(%?)\s*$/.exec(typed) ?? []
  const uptime = Number(percent || Number(digits) > 1 ? `${digits}e-2` : digits)
  if (uptime > 0 && uptime <= 1) return uptime
  throw new InvalidArgumentError('Give a share above 0 and up to 100%, such as 0.9, 90 or 90%.')
}
