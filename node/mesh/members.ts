import { checkParameters } from '../../codec/parameters.ts'
import type { CodeParameters, Role } from '../../protocol/api.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'

export const CLIENT_NAME = 'client'

/** A mesh on one machine has peer1 … peerN, which hold the symbols, and a client, which holds none. */
export function meshMembers(code: CodeParameters): { name: string; role: Role }[] {
  checkParameters(code)
  return [
    ...Array.from({ length: code.n }, (_, slot) => ({ name: `peer${slot + 1}`, role: 'member' as const })),
    { name: CLIENT_NAME, role: 'client' },
  ]
}

/** What `members` holds for `name`. An unknown name is refused with the known ones. */
export function memberNamed<T>(members: Map<string, T>, name: string): T {
  const member = members.get(name)
  if (member !== undefined) return member
  throw new InvalidInputError(
    `the mesh has no member ${quoted(name)}; it has ${[...members.keys()].join(', ')}`,
  )
}
