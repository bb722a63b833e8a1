import type { Verdict } from '../../monitoring/summary.ts'
import type { Overview } from '../overview.ts'
import { draw, element, progressBar, quiet, stack, userText } from './dom.ts'

export function showAnswers({ status: { self }, answers, reassurance }: Overview): void {
  const { headline, code, read, write, reshape } = answers
  document.title = `${headline} · rwmesh`
  draw('identity', [self, code], () => [userText(self), ` · code ${code}`])
  draw('headline', headline, () => [headline])
  draw('reassurance', reassurance, () => [reassurance && `${reassurance}.`])
  draw('answers', [read, write], () => [card('Can I read?', read), card('Can I write?', write)])
  draw('reshape', reshape, () => [
    reshape &&
      stack(
        element('p', {}, `A reshape is under way: ${reshape.text}.`),
        progressBar('Switched', reshape.done),
      ),
  ])
}

function card(question: string, { can, tone, margin, quorum, here, needed, seats }: Verdict): HTMLElement {
  const seat = (_: unknown, index: number) =>
    element('i', { class: `${index < needed ? 'needed' : ''} ${index < here ? 'here' : ''}` })
  return element(
    'section',
    { class: `card ${tone}`, 'aria-label': question },
    element('h2', {}, question),
    element('p', { class: 'verdict' }, element('strong', {}, can ? 'Yes' : 'No'), ' ', margin),
    element('div', { class: 'seats', 'aria-hidden': 'true' }, ...Array.from({ length: seats }, seat)),
    quiet(quorum),
  )
}
