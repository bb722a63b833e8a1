import { checkParameters, formatParameters, MAX_SYMBOLS } from '../../codec/parameters.ts'
import type { CodeParameters } from '../../protocol/api.ts'
import { InvalidInputError } from '../../protocol/errors.ts'

export const DEFAULT_UPTIME = 0.9
const READ_GOAL = 0.99
const WRITE_GOAL = 0.9
/** Besides the recommended code. */
const MAX_TABLE_ROWS = 8
/** Keeps a chance that equals its goal from missing it by rounding. */
const ROUNDING = 1e-12

/** Chances are for one moment, at which each peer is up or away regardless of the others. */
export interface CodeRating {
  code: CodeParameters
  readChance: number
  writeChance: number
  disksMayBeLost: number
  disksMayBeStolen: number
  /** Bytes on all disks for each byte stored. */
  storageCost: number
}

export function rateCode(code: CodeParameters, uptime = DEFAULT_UPTIME): CodeRating {
  checkParameters(code)
  const { k, r, w, n } = code
  checkFleet(n, uptime)
  const atLeast = chanceOfAtLeast(n, uptime)
  return {
    code,
    readChance: atLeast(r),
    writeChance: atLeast(Math.max(r, w)),
    disksMayBeLost: n - r,
    disksMayBeStolen: r - 1,
    storageCost: n / k,
  }
}

/** The cheapest code that is safe and available enough; failing that, the one that is most often writable. */
export function recommendCode(peers: number, uptime = DEFAULT_UPTIME): { code: CodeParameters; why: string } {
  checkFleet(peers, uptime)
  const n = peers
  const atLeast = chanceOfAtLeast(n, uptime)
  const largestQuorum = (most: number, goal: number) => {
    let size = most
    while (size > 0 && atLeast(size) < goal - ROUNDING) size--
    return size
  }
  const disksToSpare = Math.max(2, Math.ceil(n / 10))
  const r = largestQuorum(n - disksToSpare, READ_GOAL)
  // With w = n, one lost disk would stop all writes.
  const w = largestQuorum(n - 1, WRITE_GOAL)
  const k = r + w - n
  const meetsGoals = k >= 1 && r >= 2
  const code = meetsGoals ? { k, r, w, n } : mostWritable(1, n)

  const goals = `reads ${formatChance(READ_GOAL)} and writes ${formatChance(WRITE_GOAL)} of the time`
  const fleet = `${n === 1 ? 'one peer' : `${n} peers`} up ${Number((uptime * 100).toPrecision(12))}% of the time`
  const reason = meetsGoals
    ? `is the cheapest code for ${fleet} that ${goals}, and outlasts ${disksToSpare} lost disks and a stolen one.`
    : `is the code that can write most often with ${fleet}. None ${goals} and also outlasts ${disksToSpare} lost disks and a stolen one: that takes more peers, or more uptime.`
  return { code, why: `${formatParameters(code)} ${reason} ${describe(rateCode(code, uptime))}` }
}

/** A few codes from dearest to cheapest, the recommended one among them. */
export function tableOfCodes(peers: number, uptime = DEFAULT_UPTIME): CodeRating[] {
  const { code: recommended } = recommendCode(peers, uptime)
  // k = n is left out: it loses everything with the first disk.
  const largestK = Math.max(1, peers - 1)
  const rows = Math.min(MAX_TABLE_ROWS, largestK)
  const others = Array.from({ length: rows }, (_, row) =>
    mostWritable(1 + Math.round((row * (largestK - 1)) / Math.max(1, rows - 1)), peers),
  ).filter(({ k, r }) => k !== recommended.k || r !== recommended.r)
  return [recommended, ...others].sort((a, b) => a.k - b.k || a.r - b.r).map((code) => rateCode(code, uptime))
}

/** What a code does not protect against when a disk goes back in time. */
export function describeRollbacks({ k, r, n }: CodeParameters): string[] {
  if (r === n) return ['With r = n, any disk that is wiped or put back from a backup may lose writes.']
  const images = Math.min(k - 1, n - r)
  const unseen = 'A disk image or snapshot that is put back is not noticed at once'
  const harm = 'can undo a write, or split an object in two; rwmesh reports a split, and keeps both contents.'
  return [
    'One disk that is wiped, or put back from a backup of its files, is noticed and does no harm.',
    images === 0 ? `${unseen}, and ${harm}` : `${unseen}; more than ${images} at a time ${harm}`,
  ]
}

/** Rounds down, so that nothing looks certain or better than it is. */
export function formatChance(chance: number): string {
  if (chance === 1) return '100%'
  if (chance > 0.9999 + ROUNDING) return '>99.99%'
  const hundredths = Math.floor((chance + ROUNDING) * 10_000)
  return hundredths === 0 ? '<0.01%' : `${hundredths / 100}%`
}

export function formatCost(storageCost: number): string {
  return `${Number(storageCost.toFixed(2))}×`
}

function mostWritable(k: number, n: number): CodeParameters {
  const r = Math.floor((k + n) / 2)
  return { k, r, w: k + n - r, n }
}

function describe({ readChance, writeChance, disksMayBeLost, disksMayBeStolen, storageCost }: CodeRating) {
  return [
    `It reads ${formatChance(readChance)} and writes ${formatChance(writeChance)} of the time, and stores ${formatCost(storageCost)} the data.`,
    ...(disksMayBeLost === 0 ? ['One lost disk loses everything.'] : []),
    ...(disksMayBeStolen === 0 ? ['One stolen disk reveals everything.'] : []),
  ].join(' ')
}

/** The binomial tail, built up peer by peer, which needs no large factorials. */
function chanceOfAtLeast(peers: number, uptime: number): (count: number) => number {
  let exactly = [1]
  for (let peer = 0; peer < peers; peer++) {
    const before = exactly
    exactly = [...before, 0].map((chance, up) => chance * (1 - uptime) + (before[up - 1] ?? 0) * uptime)
  }
  const most = uptime === 1 ? 1 : 1 - Number.EPSILON
  return (count) =>
    Math.min(
      most,
      exactly.slice(count).reduce((sum, chance) => sum + chance, 0),
    )
}

function checkFleet(peers: number, uptime: number): void {
  if (!Number.isInteger(peers) || peers < 1 || peers > MAX_SYMBOLS) {
    throw new InvalidInputError(`a code is for 1 to ${MAX_SYMBOLS} peers, not ${peers}`)
  }
  if (typeof uptime !== 'number' || !(uptime > 0 && uptime <= 1)) {
    throw new InvalidInputError(`the uptime must be above 0 and at most 1, not ${uptime}`)
  }
}
