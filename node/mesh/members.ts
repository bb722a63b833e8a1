import { checkParameters } from '../../codec/parameters.ts'
import type { CodeParameters, Role } from '../../protocol/api.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'

export const CLIENT_NAME = 'client'

/** Each is a whole node, so a mistyped count must not start hundreds. */
const MAX_CLIENTS = 32

/** A mesh on one machine has peer1 … peerN, which hold the symbols, and client, client2 …, which hold none. */
export function meshMembers(code: CodeParameters, clients: number): { name: string; role: Role }[] {
  checkParameters(code)
  if (!isClientCount(clients)) throw new InvalidInputError(`a mesh has from 1 to ${MAX_CLIENTS} clients`)
  const clientName = (index: number) => (index === 0 ? CLIENT_NAME : `${CLIENT_NAME}${index + 1}`)
  return [
    ...Array.from({ length: code.n }, (_, slot) => ({ name: `peer${slot + 1}`, role: 'member' as const })),
    ...Array.from({ length: clients }, (_, index) => ({ name: clientName(index), role: 'client' as const })),
  ]
}

export function isClientCount(count: number): boolean {
  return Number.isInteger(count) && count >= 1 && count <= MAX_CLIENTS
}

/** What `members` holds for `name`. An unknown name is refused with the known ones. */
export function findMeshMember<T>(members: Map<string, T>, name: string): T {
  const member = members.get(name)
  if (member !== undefined) return member
  throw new InvalidInputError(
    `the mesh has no member ${quoted(name)}; it has ${[...members.keys()].join(', ')}`,
  )
}
