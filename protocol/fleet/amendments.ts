/** Each amendment gets the present configuration with its epoch raised. The amender adds any new key. */
import { checkParameters, formatParameters } from '../../codec/parameters.ts'
import type { ReshapeOptions } from '../api.ts'
import {
  type Configuration,
  checkMembers,
  hasSeat,
  isLeaving,
  type MemberEntry,
  missingPeers,
  type RevokedEntry,
  shapeOf,
} from '../configuration.ts'
import { InvalidInputError } from '../errors.ts'
import { quoted } from '../names.ts'

export function memberNamed({ members, revoked = [] }: Configuration, name: string): MemberEntry {
  const member = members.find((candidate) => candidate.name === name)
  if (member) return member
  const note = revoked.some((entry) => entry.name === name) ? ' since it was revoked' : ''
  throw new InvalidInputError(`no member is called ${quoted(name)}${note}; "rwmesh members" lists them`)
}

/** The member that last had the name, unless one has it now. */
export function revokedNamed({ members, revoked }: Configuration, name: string): RevokedEntry | undefined {
  return members.some((member) => member.name === name)
    ? undefined
    : revoked?.findLast((entry) => entry.name === name)
}

export function spareNamed(configuration: Configuration, name: string): MemberEntry {
  const member = memberNamed(configuration, name)
  if (member.role === 'client')
    throw new InvalidInputError(`${quoted(name)} is a client, which holds no symbols`)
  if (hasSeat(member)) throw new InvalidInputError(`${quoted(name)} is no spare: it holds symbols already`)
  return member
}

/** A newcomer takes the first free slot of a new store, and is a spare in a complete one. */
export function withNewcomer(next: Configuration, newcomer: MemberEntry): Configuration {
  const { members, revoked = [], code } = next
  if (revoked.some(({ id }) => id === newcomer.id))
    throw new InvalidInputError('this identity was revoked; join from a new, empty home')
  if ([...members, ...revoked.filter(hasSeat)].some(({ name }) => name === newcomer.name))
    throw new InvalidInputError(`the name ${quoted(newcomer.name)} is taken; choose another`)
  checkMembers([...members, newcomer])
  if (missingPeers(next) === 0 || newcomer.role === 'client')
    return { ...next, members: [...members, newcomer] }
  const [slot] = freeSlots(members, code.n)
  return { ...next, term: next.epoch, members: [...members, { ...newcomer, slot }] }
}

export function withoutMember(next: Configuration, name: string): Configuration {
  const member = memberNamed(next, name)
  const members = next.members.filter((other) => other !== member)
  const isComplete = missingPeers(next) === 0
  for (const [field, code] of [
    ['slot', next.code],
    ['formerSlot', next.former?.code],
  ] as const) {
    if (!isComplete || !code || members.filter((other) => other[field] !== undefined).length >= code.r)
      continue
    throw new InvalidInputError(
      `without ${quoted(name)}, fewer than the ${code.r} peers that a read needs would be left; ` +
        'fill the vacant slots with "rwmesh replace", or remove it with "rwmesh reshape"',
    )
  }
  const entry = { ...(isComplete ? member : unseated(member)), revokedIn: next.epoch }
  return { ...next, term: next.epoch, members, revoked: [...(next.revoked ?? []), entry] }
}

/** The spare takes the slots that a revoked member has left. */
export function withSuccessor(next: Configuration, vacancy: RevokedEntry, spareName: string): Configuration {
  const spare = spareNamed(next, spareName)
  const { slot, formerSlot } = vacancy
  return {
    ...next,
    term: next.epoch,
    members: next.members.map((member) => (member === spare ? { ...spare, slot, formerSlot } : member)),
    revoked: next.revoked?.map((entry) =>
      entry === vacancy ? { ...unseated(entry), successorId: spare.id } : entry,
    ),
  }
}

/** Whether the store has this shape, or is on its way to it. */
export function hasShape(
  configuration: Configuration,
  { code = configuration.code, add = [], remove = [] }: ReshapeOptions,
): boolean {
  checkParameters(code)
  const holds = (name: string) => memberNamed(configuration, name).slot !== undefined
  const isGone = (name: string) =>
    revokedNamed(configuration, name) !== undefined || isLeaving(memberNamed(configuration, name))
  const isSameCode = formatParameters(code) === formatParameters(configuration.code)
  return isSameCode && add.every(holds) && remove.every(isGone)
}

export function withReshapeBegun(
  next: Configuration,
  { code = next.code, add = [], remove = [] }: ReshapeOptions,
): Configuration {
  const twice = add.find((name) => remove.includes(name))
  if (twice !== undefined) throw new InvalidInputError(`${quoted(twice)} cannot be both added and removed`)
  const leaving = remove.filter((name) => !revokedNamed(next, name)).map((name) => memberNamed(next, name))
  const idle = leaving.find((member) => !hasSeat(member))
  if (idle)
    throw new InvalidInputError(`${quoted(idle.name)} holds no symbols; shut it out with "rwmesh revoke"`)
  const added = add.filter((name) => !hasSeat(memberNamed(next, name))).map((name) => spareNamed(next, name))
  const holders = next.members.filter(
    (member) => added.includes(member) || (hasSeat(member) && !leaving.includes(member)),
  )
  if (holders.length !== code.n) {
    const advice =
      holders.length < code.n
        ? `name ${code.n - holders.length} more with --add, among the spares that have joined`
        : `name ${holders.length - code.n} more with --remove`
    throw new InvalidInputError(
      `the code ${formatParameters(code)} needs ${code.n} peers, and there would be ${holders.length}; ${advice}, or give --code for ${holders.length} peers`,
    )
  }

  const keepsSlot = ({ slot = code.n }: MemberEntry) => slot < code.n
  const free = freeSlots(holders.filter(keepsSlot), code.n)
  const slotOf = (member: MemberEntry) => (keepsSlot(member) ? member.slot : free.shift())
  const { k, r, w, n } = code
  return {
    ...next,
    term: next.epoch,
    code: { k, r, w, n },
    codedIn: next.epoch,
    former: { ...shapeOf(next), closing: false },
    members: next.members.map((member) => ({
      ...member,
      slot: holders.includes(member) ? slotOf(member) : undefined,
      formerSlot: member.slot,
    })),
    revoked: next.revoked?.map((entry) => ({ ...entry, slot: undefined, formerSlot: entry.slot })),
  }
}

export function withReshapeDone(next: Configuration): Configuration {
  const left = next.members.filter(isLeaving).map((member) => ({ ...member, revokedIn: next.epoch }))
  const cleared = <Entry extends MemberEntry>(entry: Entry) => ({ ...entry, formerSlot: undefined })
  return {
    ...next,
    term: next.epoch,
    former: undefined,
    members: next.members.filter((member) => !isLeaving(member)).map(cleared),
    revoked: [...(next.revoked ?? []), ...left].map(cleared),
  }
}

/** Whether a member has gone that may know the key, or the shares no longer fit the slots. */
export function needsNewKey(present: Configuration, next: Configuration): boolean {
  const holders = ({ members }: Configuration) =>
    members.map(({ id, slot }) => (slot === undefined ? '' : `${slot}${id}`)).join('')
  return (
    missingPeers(next) === 0 &&
    (next.members.length < present.members.length ||
      next.codedIn !== present.codedIn ||
      holders(next) !== holders(present))
  )
}

function freeSlots(members: readonly MemberEntry[], n: number): number[] {
  return Array.from({ length: n }, (_, slot) => slot).filter(
    (slot) => !members.some((member) => member.slot === slot),
  )
}

function unseated<Entry extends MemberEntry>(entry: Entry): Entry {
  return { ...entry, slot: undefined, formerSlot: undefined }
}
