import type { MemberStatus } from '../../protocol/api.ts'
import type { Verb } from '../context.ts'
import { formatTable } from '../ui/format.ts'

export const members: Verb = (program, context) => {
  program
    .command('members')
    .description('list who belongs to the store, with roles, slots, releases and peer ids')
    .action(async () => {
      const { peers, clients } = await context.withStore((store) => store.status({ signal: context.signal }))
      const all = [...peers, ...clients].filter(({ revoked }) => !revoked)
      const rows = all.map((member) => [
        member.reachable ? 'up' : 'away',
        member.role,
        slotOf(member),
        member.release ?? '-',
        member.id,
        member.name,
      ])
      const vacancies = peers
        .filter(({ revoked }) => revoked)
        .map(
          ({ name }) =>
            `the slot of ${name}, which was revoked, is vacant; fill it with "rwmesh replace ${name} SPARE"`,
        )
      await context.output.result(all, [
        ...formatTable([['STATE', 'ROLE', 'SLOT', 'RELEASE', 'ID', 'NAME'], ...rows]),
        ...vacancies,
      ])
    })
}

function slotOf({ slot, role, leaving }: MemberStatus): string | number {
  return slot ?? (leaving ? 'leaving' : role === 'client' ? '-' : 'spare')
}
