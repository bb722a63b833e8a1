import type { StoreStatus } from '../../protocol/api.ts'
import { answersTo, onlyHolds } from '../monitoring/summary.ts'
import type { Finding } from './finding.ts'

export function checkStore(status: StoreStatus): Finding[] {
  const { read, write, reshape, scrub } = answersTo(status)
  const findings: Finding[] = []
  const add = (level: Finding['level'], message: string, advice?: string, check?: Finding['check']) =>
    findings.push({ level, check: check ?? 'store', message, advice })

  if (status.missing > 0) {
    add('problem', `it takes no writes yet: ${write.margin}`, 'run "rwmesh invite" for each of them')
  } else if (onlyHolds(status)) {
    add('ok', 'this node only holds symbols')
  } else {
    for (const [verb, { can, tone, margin, quorum }] of Object.entries({ read, write })) {
      const level = !can ? 'problem' : tone === 'tight' ? 'warning' : 'ok'
      add(level, `${can ? 'can' : 'cannot'} ${verb}: ${margin} (${quorum})`)
    }
  }
  if (reshape)
    add('warning', `a reshape is under way, ${reshape.text}`, 'if it has stalled, run "rwmesh reshape"')
  if (scrub.tone === 'bad') add('problem', scrub.text, 'run "rwmesh scrub --repair"', 'scrub')
  else if (status.lastScrub)
    add(status.lastScrub.report.splits ? 'warning' : 'ok', scrub.text, undefined, 'scrub')
  return findings
}
