import { parseArgs } from 'node:util'
import { chaos } from './chaos.js'

const { values } = parseArgs({
  options: { kills: { type: 'string', default: '1000' }, code: { type: 'string', default: '2,3,4,5' } },
})
const [k, r, w, n] = values.code.split(',').map(Number)
if (!(Number(values.kills) > 0)) {
  console.error('usage: npm run chaos -- [--kills N] [--code k,r,w,n]')
  process.exit(2)
}
const counts = await chaos({ kills: Number(values.kills), code: { k, r, w, n } }, ({ kills, versions }) =>
  console.log(`${kills} kills, ${versions} versions: linearizable`),
)
console.log(counts)
