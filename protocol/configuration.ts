import { createHash } from 'node:crypto'
import { checkParameters } from '../codec/parameters.ts'
import type { CodeParameters, Role } from './api.ts'
import { FormatError, InvalidInputError } from './errors.ts'
import { MAX_MEMBERS } from './limits.ts'
import { quoted } from './names.ts'
import { isId } from './support/ids.ts'

/** Format 1 is a store as `foundStore` makes it. Format 2 adds all that a change of the fleet needs. */
export const CONFIGURATION_FORMAT = 2

export interface MemberEntry {
  name: string
  /** Its libp2p peer id. */
  id: string
  role: Role
  /** Which symbol it holds. Absent for a client or a spare. */
  slot?: number
  /** During a reshape: which symbol it holds of the objects that have not been switched. */
  formerSlot?: number
}

/** A revoked member. It keeps its slots until they go to another. */
export interface RevokedEntry extends MemberEntry {
  revokedIn: number
  /** The spare that took its slots. */
  successorId?: string
}

/** A code, and the epoch in which it and its slots were set. A record names its body's shape by that epoch. */
export interface Shape {
  code: CodeParameters
  codedIn: number
}

/** Who belongs to a store and how it is coded. Plain JSON, the same on every member, with no secret in it. */
export interface Configuration {
  format: 1 | 2
  storeId: string
  epoch: number
  /** The `digestOf` the configuration before. It keeps a signed configuration from being used after any other. */
  previous?: string
  /** The last epoch that changed slots, key or quorums. The default is 1. Adding a spare or a client begins no term. */
  term?: number
  code: CodeParameters
  /** The default is 1. */
  codedIn?: number
  /** During a reshape. While it is `closing`, no record of this shape is accepted. */
  former?: Shape & { closing: boolean }
  /** One peer's column of one stripe. It stays the same under every code. */
  blockBytes: number
  /** Entries in one node of the hash tree. */
  treeFanout: number
  members: MemberEntry[]
  revoked?: RevokedEntry[]
  key: {
    /** 0 while there is no key, because slots have yet to be filled. */
    epoch: number
    /** Tells the right key from one put together from a bad share. Hexadecimal. */
    check: string
    /** By slot, each sealed to its peer. Base64. */
    shares: string[]
    /** The keys of all earlier key epochs, sealed under this one. Base64. */
    earlier?: string
  }
}

export const ROLES: readonly Role[] = ['member', 'storage', 'client']
export const MEMBER_NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N}._-]{0,62}$/u

export function mayCoordinate(member: MemberEntry): boolean {
  return member.role !== 'storage'
}

export function termOf({ term = 1 }: Configuration): number {
  return term
}

/** SHA-256 of its JSON with the keys in order, since that order may have been lost on the way here. */
export function digestOf(configuration: Configuration): string {
  const sorted = (_: string, value: unknown) =>
    value instanceof Object && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
      : value
  return createHash('sha256').update(JSON.stringify(configuration, sorted)).digest('hex')
}

export function shapeOf({ code, codedIn = 1 }: Configuration): Shape {
  return { code, codedIn }
}

export function hasSeat({ slot, formerSlot }: MemberEntry): boolean {
  return (slot ?? formerSlot) !== undefined
}

export function isLeaving({ slot, formerSlot }: MemberEntry): boolean {
  return slot === undefined && formerSlot !== undefined
}

/** How many peers must still join before the store gets its key. */
export function missingPeers({ key, code, members }: Configuration): number {
  return key.epoch > 0 ? 0 : code.n - members.filter(hasSeat).length
}

/** The holder of each seat, revoked or not: first the n slots, then the peers that a reshape removes. */
export function seatsOf({ code, members, revoked = [] }: Configuration): (MemberEntry | undefined)[] {
  const seated = [...members, ...revoked].filter(hasSeat)
  const bySlot = Array.from({ length: code.n }, (_, slot) => seated.find((member) => member.slot === slot))
  return [...bySlot, ...seated.filter(isLeaving)]
}

export function checkMembers(members: readonly MemberEntry[]): void {
  if (members.length > MAX_MEMBERS) throw new InvalidInputError(`a store has at most ${MAX_MEMBERS} members`)
  for (const { name, id, role, slot } of members) {
    const member = `the member ${quoted(String(name))}`
    if (typeof name !== 'string' || !MEMBER_NAME.test(name)) {
      throw new InvalidInputError(`${member} needs a name of up to 63 letters, digits, dots and dashes`)
    }
    if (typeof id !== 'string' || id === '') throw new InvalidInputError(`${member} needs a peer id`)
    if (!ROLES.includes(role)) throw new InvalidInputError(`${member} needs a role: ${ROLES.join(', ')}`)
    if (role === 'client' && slot !== undefined) throw new InvalidInputError(`${member} cannot hold symbols`)
  }
  for (const field of ['name', 'id'] as const) {
    const values = members.map((member) => member[field])
    const twice = values.find((value, index) => values.indexOf(value) !== index)
    if (twice !== undefined) throw new InvalidInputError(`two members have the ${field} ${quoted(twice)}`)
  }
}

export function checkSlots(members: MemberEntry[], field: 'slot' | 'formerSlot', n: number, mayLack = false) {
  const taken = members.flatMap((member) => member[field] ?? [])
  const isValid = new Set(taken).size === taken.length && taken.every((slot) => isBetween(slot, 0, n - 1))
  if (!isValid || (taken.length < n && !mayLack)) {
    throw new InvalidInputError(
      `the code needs ${n} members that hold symbols, one a slot; got ${taken.length}`,
    )
  }
}

/** Throws unless this release can run a store with the value as its configuration. */
export function checkConfiguration(value: unknown): asserts value is Configuration {
  const configuration = Object(value) as Configuration
  const { format, storeId, epoch, code, former, blockBytes, treeFanout, members, key } = configuration
  const { term = 1, codedIn = 1, revoked = [] } = configuration
  if (typeof format === 'number' && format > CONFIGURATION_FORMAT) {
    throw new FormatError(`the configuration has format ${format}, which needs a newer rwmesh`)
  }
  const valid = {
    format: isBetween(format, 1, CONFIGURATION_FORMAT),
    storeId: isId(storeId),
    epoch: isBetween(epoch, 1, Number.MAX_SAFE_INTEGER),
    term: isBetween(term, 1, epoch),
    code: code instanceof Object,
    codedIn: isBetween(codedIn, 1, term),
    former:
      former === undefined || (former?.code instanceof Object && isBetween(former.codedIn, 1, codedIn - 1)),
    revoked: Array.isArray(revoked) && revoked.every((member) => typeof member?.name === 'string'),
    blockBytes: isBetween(blockBytes, 1, 32_768),
    treeFanout: isBetween(treeFanout, 2, 128),
    members: Array.isArray(members) && members.every((member) => member instanceof Object),
    key:
      isBetween(key?.epoch, 0, 2 ** 32 - 1) &&
      typeof key.check === 'string' &&
      Array.isArray(key.shares) &&
      key.shares.length === (key.epoch === 0 ? 0 : code?.n) &&
      typeof (key.earlier ?? '') === 'string' &&
      key.shares.every((share) => typeof share === 'string'),
  }
  const [field] = Object.entries(valid).find(([, isValid]) => !isValid) ?? []
  if (field !== undefined) throw new FormatError(`the configuration has no valid "${field}"`)
  checkParameters(code)
  checkMembers(members)
  const everyone = [...members, ...revoked]
  checkSlots(everyone, 'slot', code.n, key.epoch === 0)
  if (former) checkParameters(former.code)
  checkSlots(everyone, 'formerSlot', former?.code.n ?? 0)
}

function isBetween(value: number, least: number, most: number): boolean {
  return Number.isInteger(value) && value >= least && value <= most
}
