import { addAbortSignal } from 'node:stream'
import { decodeText } from '../../node/units/text.ts'
import { quoted } from '../../protocol/names.ts'
import { listenOption, nameOption } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { UsageError } from '../errors.ts'
import { formatCount } from '../ui/format.ts'
import { chooseName } from '../ui/member-name.ts'

const MAX_INPUT_BYTES = 64 * 1024

export const join: Verb = (program, context) => {
  program
    .command('join')
    .description('enter a store with an invitation')
    .argument('<invite...>', 'what "rwmesh invite" gave, or - to read it from standard input')
    // A mail program may have broken the invitation just before a dash.
    .allowUnknownOption()
    .addOption(nameOption())
    .addOption(listenOption())
    .action(async (words: string[], options: { name?: string; listen: string }) => {
      const { home, output, signal } = context
      const [{ setUpHome }, { joinStore }, { parseInvitation }] = await Promise.all([
        import('../../node/fleet/home-setup.ts'),
        import('../../node/fleet/join.ts'),
        import('../../node/fleet/invitation.ts'),
      ])
      // Before anything is made in the home.
      const invite = words.join(' ') === '-' ? await readInput(signal) : words.join(' ')
      parseInvitation(invite)
      refuseStrayWords(words, parseInvitation)
      const name = await chooseName(options.name, signal)
      const { listen } = await setUpHome(home, options.listen, async () =>
        joinStore({ invite, name, privateKey: await context.identity(), signal }),
      )
      // The first start tells the others where this node listens.
      const { self, peers, clients, code, missing } = await context.withStore((store) =>
        store.status({ signal }),
      )
      const { id, role, slot } = [...peers, ...clients].find((member) => member.name === self) ?? {}
      const place =
        slot !== undefined ? `holds slot ${slot}` : role === 'client' ? 'holds no symbols' : 'is a spare'
      await output.result({ home: home.root, name: self, id, role, slot, code, listen, missing }, [
        `${self} has joined as ${role}, and ${place}`,
        ...(missing > 0
          ? [
              `${formatCount(missing, 'more peer')} must join before the store takes writes; folders can sync meanwhile`,
            ]
          : []),
        'keep it running with "rwmesh run --detach", and from login on with "rwmesh autostart"',
      ])
    })
}

async function readInput(signal: AbortSignal): Promise<string> {
  let bytes = Buffer.alloc(0)
  for await (const chunk of addAbortSignal(signal, process.stdin)) {
    bytes = Buffer.concat([bytes, chunk])
    if (bytes.length > MAX_INPUT_BYTES) throw new UsageError('standard input is too long for an invitation')
  }
  return decodeText(bytes) ?? ''
}

/** A word that the invitation is whole without is a mistake, such as a misspelt option. */
function refuseStrayWords(words: string[], parse: (text: string) => unknown): void {
  const isWholeWithout = (index: number) => {
    try {
      return Boolean(parse(words.toSpliced(index, 1).join(' ')))
    } catch {
      return false
    }
  }
  const stray = words.find((word, index) => /\w/.test(word) && isWholeWithout(index))
  if (stray !== undefined) {
    throw new UsageError(
      `${quoted(stray)} is neither an option nor part of the invitation; see "rwmesh join --help"`,
    )
  }
}
