import type { RevokeReport } from '../../protocol/api.ts'
import { memberName } from '../arguments.ts'
import type { Verb } from '../context.ts'

export const revoke: Verb = (program, context) => {
  program
    .command('revoke')
    .description('shut a member out, and start a new key epoch')
    .argument('<name>', 'the member', memberName)
    .action(async (typed: string) => {
      const report = await context.withStore((store) => store.revoke(typed, { signal: context.signal }))
      const { name, keyEpoch, untold } = report
      const [mayKnow, next] = [whatItMayKnow(report), whatToRun(report)]
      await context.output.result({ ...report, mayKnow, next }, [
        `${name} is revoked. Writes are now sealed in key epoch ${keyEpoch}, whose key it never had.`,
        ...(untold.length > 0
          ? [`Away, and to be told by the first member that they meet: ${untold.join(', ')}`]
          : []),
        ...section('It may still know:', mayKnow),
        ...section('Next:', next),
      ])
    })
}

function whatItMayKnow({ role, heldSlot }: RevokeReport): string[] {
  const asReader = [
    'all names and content from before now, since it could read them',
    'any folder that it synced, which is plaintext on its disk',
    'the earlier keys, which open old ciphertext if it also gets r symbols',
  ]
  const asPeer = ['one symbol of each object and one share of each earlier key, which alone say nothing']
  return [...(role === 'storage' ? [] : asReader), ...(heldSlot ? asPeer : [])]
}

function whatToRun({ name, role, heldSlot }: RevokeReport): string[] {
  const asWriter = [
    'rwmesh members, and revoke anyone that it may have invited',
    'rwmesh history NAME, and restore, if it may have changed something',
  ]
  const asPeer = [
    `rwmesh replace ${name} SPARE, to fill its slot; until then the store is one peer short`,
    'rwmesh refresh --all, with every peer there, so that its symbols no longer fit the others (this ends all history)',
  ]
  return [...(role === 'storage' ? [] : asWriter), ...(heldSlot ? asPeer : [])]
}

function section(heading: string, items: string[]): string[] {
  return items.length === 0 ? [] : ['', heading, ...items.map((item) => `  - ${item}`)]
}
