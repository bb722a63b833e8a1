// rwmesh on slow lines that the kernel shapes, beside Syncthing. docs/slow-links.md has the method.
import { parseArgs } from 'node:util'
import { obstacle } from '../../network/hosts.js'
import { describeMachine, table } from '../support/report.js'
import { CASES } from './cases.js'

const { values } = parseArgs({
  options: {
    only: { type: 'string', default: Object.keys(CASES).join() },
    match: { type: 'string', default: '' },
    alone: { type: 'boolean' },
    markdown: { type: 'boolean' },
  },
})
const names = values.only.split(',')
const problem = names.every((name) => Object.hasOwn(CASES, name)) ? obstacle() : 'there is no such case'
if (problem) {
  console.error(
    `${problem}\nusage: npm run bench:links -- [--only ${Object.keys(CASES)}] [--match LINE] [--alone] [--markdown]`,
  )
  process.exit(2)
}

// An exit ends the devices, and a signal would not.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130))

const rows = []
for (const name of names) {
  for await (const row of CASES[name](values)) {
    console.error(`  ${row.work}: ${row.measured} (${row.ratio})`)
    rows.push(row)
  }
}
console.log(`${describeMachine()}\n\n${table(rows, values.markdown)}`)
// Some waits for files that a case no longer needed are still running.
process.exit(rows.some(({ result }) => result === 'missed') ? 1 : 0)
