import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import type { LineConditions } from '../transport/emulated-line.ts'
import { finiteOrAbsent, isRate, parseRate } from '../units/rates.ts'
import { findMeshMember } from './members.ts'

const MAX_DELAY_MS = 60_000

/** A change to a member's own line, which all its connections share. What is left out stays as it is. */
export interface LinkChange {
  /** Bytes a second, or a text such as `5mbit`. `Infinity` or `none` lifts the limit. */
  up?: number | string
  down?: number | string
  /** Milliseconds in each direction, so a round trip takes twice this much longer. */
  delay?: number
}

export type LinkConditions = Omit<LineConditions, 'cutOff'>

/** What is done to the network of a test mesh. It is plain JSON. */
export interface Conditions {
  /** By member name, for each member whose line is limited or delayed. */
  links: Record<string, LinkConditions>
  /** Lists of members. No member reaches a member in another list. Empty if there is no partition. */
  partition: string[][]
}

export const NO_CONDITIONS: Conditions = { links: {}, partition: [] }

export function withLink(conditions: Conditions, name: string, change: LinkChange): Conditions {
  const { up, down, delay, ...unknown } = change ?? {}
  const [stray] = Object.keys(unknown)
  if (stray !== undefined)
    throw new InvalidInputError(`a link has up, down and delay, but no ${quoted(stray)}`)
  if ((up ?? down ?? delay) === undefined)
    throw new InvalidInputError('give the link an up, a down or a delay')
  if (delay !== undefined && !isDelay(delay))
    throw new InvalidInputError(`a delay is a number of milliseconds, from 0 to ${MAX_DELAY_MS}`)

  const { [name]: old = {}, ...others } = conditions.links
  const parts = Object.entries({
    up: up === undefined ? old.up : rateOf('up', up),
    down: down === undefined ? old.down : rateOf('down', down),
    delay: delay ?? old.delay,
  }).filter(([, value]) => value)
  return {
    ...conditions,
    links: parts.length > 0 ? { ...others, [name]: Object.fromEntries(parts) } : others,
  }
}

/** Replaces any earlier partition. A lone side is cut off from all the other `members`. */
export function withPartition(
  conditions: Conditions,
  sides: readonly (readonly string[])[],
  members: Map<string, unknown>,
): Conditions {
  if (sides.length === 0 || !sides.every((side) => Array.isArray(side) && side.length > 0))
    throw new InvalidInputError('each side of a partition is a list of one member or more')
  const named = sides.flat()
  for (const [index, name] of named.entries()) {
    findMeshMember(members, name)
    if (named.indexOf(name) !== index) throw new InvalidInputError(`${name} is named twice in the partition`)
  }
  const partition = sides.map((side) => [...side])
  if (partition.length > 1) return { ...conditions, partition }
  const rest = [...members.keys()].filter((name) => !named.includes(name))
  if (rest.length === 0) throw new InvalidInputError('all members are on one side; a partition needs two')
  return { ...conditions, partition: [...partition, rest] }
}

/** One member's part of the conditions. A member that is on no side reaches all. */
export function lineOf({ links, partition }: Conditions, name: string): LineConditions {
  const otherSides = partition.filter((side) => !side.includes(name))
  return { ...links[name], cutOff: otherSides.length < partition.length ? otherSides.flat() : [] }
}

export function areConditions({ links, partition }: Partial<Conditions>): boolean {
  const isLink = (link: LinkConditions) =>
    link instanceof Object &&
    [link.up, link.down].every((rate) => isRate(rate ?? Infinity)) &&
    isDelay(link.delay ?? 0)
  const isSide = (side: unknown) => Array.isArray(side) && side.every((name) => typeof name === 'string')
  return (
    links instanceof Object &&
    Object.values(links).every(isLink) &&
    Array.isArray(partition) &&
    partition.every(isSide)
  )
}

function isDelay(value: unknown): boolean {
  return typeof value === 'number' && value >= 0 && value <= MAX_DELAY_MS
}

function rateOf(direction: string, given: number | string): number | undefined {
  try {
    return finiteOrAbsent(isRate(given) ? given : parseRate(String(given)))
  } catch (error) {
    throw new InvalidInputError(
      `${direction} cannot be ${quoted(String(given))}: ${(error as Error).message}`,
    )
  }
}
