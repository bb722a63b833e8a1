import type { WriteResult } from '../../../protocol/api.ts'
import type { MemberRow } from '../../monitoring/summary.ts'
import type { Overview } from '../overview.ts'
import { ask } from './client.ts'
import { button, byId, draw, element, onPress, quiet, userText } from './dom.ts'
import { count, size } from './format.ts'

const TRIAL_NAME = 'rwmesh-trial.txt'

let lastWrite: WriteResult | undefined
let animatedWrite: WriteResult | undefined

/** Marks the peers that took a write from this page. */
export function noteWrite(result: WriteResult): void {
  lastWrite = result
}

export function showPeers({ status: { self, missing, canWrite }, answers, processes }: Overview): void {
  const { peers, others } = answers
  const trial = byId<HTMLButtonElement>('trial')
  trial.hidden = !processes
  trial.disabled = !canWrite

  const label = ({ name }: MemberRow) => userText(name === self ? `${name} (you)` : name)
  const toggle = ({ name }: MemberRow) => {
    const process = processes?.find((candidate) => candidate.name === name)
    const [text, action] = process?.running ? (['Stop', 'stop'] as const) : (['Start', 'start'] as const)
    return process && button(text, name, () => ask(action, { name }), 'toggle')
  }
  const peer = (member: MemberRow) =>
    laptop(member.tone, deltaOf(member.name), [
      label(member),
      element('span', { class: 'toned' }, member.state),
      member.detail && quiet(member.detail),
      toggle(member),
    ])
  const vacancy = () =>
    laptop('idle', undefined, [
      userText('Free slot'),
      button('Invite', 'a laptop', () => byId('role').focus()),
    ])
  const other = (member: MemberRow) => {
    const state = [member.kind, member.state, member.detail].filter(Boolean).join(', ')
    const words = element('span', { class: 'quiet' }, ` · ${state} `)
    return element('li', {}, label(member), words, toggle(member))
  }

  draw('peers', [peers, missing, processes, lastWrite], () => [
    ...peers.map(peer),
    ...Array.from({ length: missing }, vacancy),
  ])
  animatedWrite = lastWrite
  draw('others', [others, processes], () => [
    others.length > 0 &&
      element('ul', {}, element('li', { class: 'quiet' }, 'Without a slot:'), ...others.map(other)),
  ])
  draw('last-write', lastWrite, () => (lastWrite ? describe(lastWrite, peers) : []))
}

function laptop(tone: string, onScreen: Node | undefined, caption: (Node | string | undefined)[]): Node {
  const screen = element('div', { class: 'screen' }, onScreen)
  return element('li', { class: tone }, screen, element('div', { class: 'keys' }), ...caption)
}

function deltaOf(name: string): Node | undefined {
  if (!lastWrite?.peersWritten.includes(name)) return undefined
  const attributes = { class: lastWrite === animatedWrite ? 'delta' : 'delta fresh' }
  return element('span', attributes, `Δ ${size(lastWrite.bytesSentTo[name] ?? 0)}`)
}

function describe({ name, version, peersWritten }: WriteResult, peers: MemberRow[]): (Node | string)[] {
  const spared = peers.map((peer) => peer.name).filter((peer) => !peersWritten.includes(peer))
  const rest = spared.length === 0 ? '' : ` Untouched and still valid: ${spared.join(', ')}.`
  return [`Version ${version} of `, userText(name), ` went to ${count(peersWritten.length, 'peer')}.${rest}`]
}

onPress(byId('trial'), async () => {
  const write = () => {
    const content = new Blob([`Written from the dashboard at ${new Date().toISOString()}\n`])
    return ask('upload', { name: TRIAL_NAME }, { content })
  }
  // A new object goes to every peer that is here. Only an update goes to just w, so the trial must be one.
  if ((await ask('version', { name: TRIAL_NAME })) === 0) await write()
  noteWrite(await write())
})
