import type { Finding } from '../../node/doctor/finding.ts'
import type { Verb } from '../context.ts'
import { formatCount, formatTable } from '../ui/format.ts'

class UnhealthyError extends Error {
  override name = 'UnhealthyError'
}

export const doctor: Verb = (program, context) => {
  program
    .command('doctor')
    .description('explain why a member cannot be reached, or a folder does not sync')
    .action(async () => {
      const { diagnose } = await import('../../node/doctor/doctor.ts')
      const findings = await diagnose(context.home, () => context.openSession(), context.signal)
      const problems = findings.filter(({ level }) => level === 'problem').length
      await context.output.result({ healthy: problems === 0, findings }, formatTable(findings.flatMap(rows)))
      if (problems > 0) throw new UnhealthyError(`found ${formatCount(problems, 'problem')}`)
    })
}

function rows({ level, check, subject, message, details = [], advice }: Finding): string[][] {
  const more = advice ? [...details, `-> ${advice}`] : details
  return [
    [level, check, subject ? `${subject}: ${message}` : message],
    ...more.map((line) => ['', '', `  ${line}`]),
  ]
}
