import { median, msOf, repeat } from '../support/measure.js'
import { node, startMesh } from '../support/mesh.js'
import { row } from '../support/report.js'

const ROUNDS = 15
const TARGET = { text: '≤ 120 ms more', isMet: ({ value, baseline }) => value - baseline <= 120 }

export async function* command({ folder }) {
  const mesh = await startMesh(folder)
  await mesh.withSession((store) => store.put('note', 'a few words'))
  const rounds = await repeat(ROUNDS, async () => [
    await msOf(() => mesh.command('stat', 'note')),
    await msOf(() => node('-e', '0')),
  ])
  const [commandMs, nodeMs] = [0, 1].map((side) => median(rounds.map((round) => round[side])))
  yield row('rwmesh stat', commandMs, 'ms', nodeMs, 'node -e 0', TARGET)
}
