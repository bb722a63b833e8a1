import { Option } from 'commander'
import type { Role } from '../../protocol/api.ts'
import { ROLES } from '../../protocol/configuration.ts'
import { oneOf, validHours } from '../arguments.ts'
import type { Verb } from '../context.ts'

export const invite: Verb = (program, context) => {
  program
    .command('invite')
    .description('make an invitation that lets one laptop join')
    .addOption(
      new Option(
        '--role <role>',
        'a member holds symbols, reads and writes; storage only holds; a client holds none',
      )
        .choices(ROLES)
        .argParser(oneOf(ROLES))
        .default('member'),
    )
    .option('--expires <time>', 'how long it is valid, such as 30m, 12h or 7d (default: 24h)', validHours)
    .option('--force', 'let it in with only r peers; all that are away must be gone for good')
    .action(({ role, expires, force }: { role: Role; expires?: number; force?: true }) =>
      context.withStore(async (store, { node }) => {
        const { output, signal } = context
        const invitation = await store.invite({ role, validHours: expires, force, signal })
        await output.result(invitation, [
          `On the new laptop, before ${new Date(invitation.expires).toLocaleString()}, run:`,
          '',
          `rwmesh join ${invitation.invite} --name NAME`,
          '',
          `It lets in one laptop, as ${role}. Whoever has it can use it, so send it as you would a password.`,
        ])
        if (!node.lasting)
          output.warn('this node must run while the newcomer joins; start it with "rwmesh run --detach"')
      }),
    )
}
