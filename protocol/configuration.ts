import { checkParameters } from '../codec/parameters.ts'
import type { CodeParameters, Role } from './api.ts'
import { FormatError, InvalidInputError } from './errors.ts'
import { MAX_MEMBERS } from './limits.ts'
import { quoted } from './names.ts'
import { isId } from './support/ids.ts'

export const CONFIGURATION_FORMAT = 1

export interface MemberEntry {
  name: string
  /** Its libp2p peer id. */
  id: string
  role: Role
  /** Which symbol it holds. Absent for a client or a spare. */
  slot?: number
}

/** Who belongs to a store and how it is coded. Plain JSON, the same on every member, with no secret in it. */
export interface Configuration {
  format: typeof CONFIGURATION_FORMAT
  storeId: string
  epoch: number
  code: CodeParameters
  /** One peer's column of one stripe. It stays the same under every code. */
  blockBytes: number
  /** Entries in one node of the hash tree. */
  treeFanout: number
  members: MemberEntry[]
  key: {
    epoch: number
    /** Tells the right key from one put together from a bad share. Hexadecimal. */
    check: string
    /** By slot, each sealed to its peer. Base64. */
    shares: string[]
  }
}

const ROLES: readonly string[] = ['member', 'storage', 'client'] satisfies Role[]
const MEMBER_NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N}._-]{0,62}$/u

export function mayCoordinate(member: MemberEntry): boolean {
  return member.role !== 'storage'
}

export function checkMembers(members: readonly MemberEntry[], n: number): void {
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
  const slots = members.flatMap(({ slot }) => slot ?? []).sort((a, b) => a - b)
  if (slots.length !== n || slots.some((slot, index) => slot !== index)) {
    throw new InvalidInputError(
      `the code needs ${n} members that hold symbols, one a slot; got ${slots.length}`,
    )
  }
}

/** Throws unless this release can run a store with the value as its configuration. */
export function checkConfiguration(value: unknown): asserts value is Configuration {
  const { format, storeId, epoch, code, blockBytes, treeFanout, members, key } = Object(
    value,
  ) as Configuration
  if (typeof format === 'number' && format > CONFIGURATION_FORMAT) {
    throw new FormatError(`the configuration has format ${format}, which needs a newer rwmesh`)
  }
  const valid = {
    format: format === CONFIGURATION_FORMAT,
    storeId: isId(storeId),
    epoch: isBetween(epoch, 1, Number.MAX_SAFE_INTEGER),
    code: code instanceof Object,
    blockBytes: isBetween(blockBytes, 1, 32_768),
    treeFanout: isBetween(treeFanout, 2, 128),
    members: Array.isArray(members) && members.every((member) => member instanceof Object),
    key:
      isBetween(key?.epoch, 1, 2 ** 32 - 1) &&
      typeof key.check === 'string' &&
      Array.isArray(key.shares) &&
      key.shares.length === code?.n &&
      key.shares.every((share) => typeof share === 'string'),
  }
  const [field] = Object.entries(valid).find(([, isValid]) => !isValid) ?? []
  if (field !== undefined) throw new FormatError(`the configuration has no valid "${field}"`)
  checkParameters(code)
  checkMembers(members, code.n)
}

function isBetween(value: number, least: number, most: number): boolean {
  return Number.isInteger(value) && value >= least && value <= most
}
