import { Option } from 'commander'
import { describeRollbacks, recommendCode } from '../../node/fleet/plan.ts'
import type { CodeParameters } from '../../protocol/api.ts'
import { codeParameters, countOf, listenOption, nameOption } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { UsageError } from '../errors.ts'
import { codeWarnings, formatCode, formatCount } from '../ui/format.ts'
import { chooseName } from '../ui/member-name.ts'
import { uptimeOption } from './plan.ts'

interface InitOptions {
  name?: string
  code?: CodeParameters
  peers?: number
  uptime: number
  listen: string
}

export const init: Verb = (program, context) => {
  program
    .command('init')
    .description('found a store, with this laptop as its first peer')
    .addOption(nameOption())
    .addOption(
      new Option('--code <k,r,w,n>', 'the code').argParser(codeParameters).conflicts(['peers', 'uptime']),
    )
    .option('--peers <count>', 'take the code that "rwmesh plan" recommends for so many', countOf('peer'))
    .addOption(uptimeOption())
    .addOption(listenOption())
    .action(async ({ peers, uptime, ...options }: InitOptions) => {
      const { home, output } = context
      const { code, why } =
        peers === undefined ? { code: options.code, why: undefined } : recommendCode(peers, uptime)
      if (!code)
        throw new UsageError('give --peers N or --code k,r,w,n; "rwmesh plan --peers N" compares codes')
      const name = await chooseName(options.name, context.signal)
      const [{ setUpHome }, { beginStore }] = await Promise.all([
        import('../../node/fleet/home-setup.ts'),
        import('../../node/fleet/create-store.ts'),
      ])
      const { configuration, listen } = await setUpHome(home, options.listen, async (id) => ({
        configuration: await beginStore({ code, founder: { name, id } }),
        addresses: {},
      }))

      const [founder] = configuration.members
      const missing = code.n - 1
      await output.result(
        { home: home.root, name: founder?.name, id: founder?.id, code, why, listen, missing },
        [
          `founded a store in ${home.root} with ${formatCode(code)}`,
          ...(why?.split(/(?<=\.) /) ?? []),
          ...describeRollbacks(code),
          ...codeWarnings(code),
          missing === 0
            ? 'it is ready'
            : `${formatCount(missing, 'more peer')} must join: run "rwmesh run --detach", then "rwmesh invite" for each`,
        ],
      )
    })
}
