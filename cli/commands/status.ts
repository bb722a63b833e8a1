import type { MemberStatus } from '../../protocol/api.ts'
import type { Verb } from '../context.ts'
import { formatCode, formatTable } from '../format.ts'

export const status: Verb = (program, context) => {
  program
    .command('status')
    .description('show who is reachable, and if that is enough')
    .action(async () => {
      const report = await context.withStore((store) => store.status({ signal: context.signal }))
      const { self, code, peers, clients, canRead, canWrite } = report
      const verdict = (can: boolean, needed: number) => `${can ? 'yes' : 'no'} (needs ${needed})`
      const summary = [
        ['code', formatCode(code)],
        ['reachable', `${peers.filter(({ reachable }) => reachable).length} of ${code.n} peers`],
        ['can read', verdict(canRead, code.r)],
        ['can write', verdict(canWrite, Math.max(code.r, code.w))],
      ]
      const row = ({ name, role, slot, reachable, rebuilding }: MemberStatus) => [
        rebuilding ? 'rebuilding' : reachable ? 'up' : 'away',
        role,
        slot ?? '-',
        name === self ? `${name} (this node)` : name,
      ]
      const members = [['STATE', 'ROLE', 'SLOT', 'NAME'], ...[...peers, ...clients].map(row)]
      await context.output.result(report, [...formatTable(summary), '', ...formatTable(members)])
    })
}
