import { listenOption, nameOption } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { formatCount } from '../ui/format.ts'

export const join: Verb = (program, context) => {
  program
    .command('join')
    .description('enter a store with an invitation')
    .argument('<invite>', 'what "rwmesh invite" gave')
    .addOption(nameOption())
    .addOption(listenOption())
    .action(async (invite: string, options: { name: string; listen: string }) => {
      const { home, output, signal } = context
      const [{ setUpHome }, { joinStore }, { parseInvitation }] = await Promise.all([
        import('../../node/home/setup.ts'),
        import('../../node/fleet/join.ts'),
        import('../../node/fleet/invitation.ts'),
      ])
      // Before anything is made in the home.
      parseInvitation(invite)
      const { listen } = await setUpHome(home, options.listen, async () =>
        joinStore({ invite, name: options.name, privateKey: await context.identity(), signal }),
      )
      // The first start tells the others where this node listens.
      const { self, peers, clients, code, missing } = await context.withStore((store) =>
        store.status({ signal }),
      )
      const { id, role, slot } = [...peers, ...clients].find(({ name }) => name === self) ?? {}
      const place =
        slot !== undefined ? `holds slot ${slot}` : role === 'client' ? 'holds no symbols' : 'is a spare'
      await output.result({ home: home.root, name: self, id, role, slot, code, listen, missing }, [
        `${self} has joined as ${role}, and ${place}`,
        ...(missing > 0
          ? [`${formatCount(missing, 'more peer')} must join before the store takes writes`]
          : []),
        'keep it running with "rwmesh run --detach", and from login on with "rwmesh autostart"',
      ])
    })
}
