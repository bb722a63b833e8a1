import { parseArgs } from 'node:util'
import { chaos } from './chaos.js'
import { UPHEAVALS } from './upheavals.js'

const all = Object.keys(UPHEAVALS).join()
const { values } = parseArgs({
  options: {
    kills: { type: 'string', default: '1000' },
    code: { type: 'string', default: '2,3,4,5' },
    upheavals: { type: 'string', default: all },
  },
})
const [k, r, w, n] = values.code.split(',').map(Number)
const upheavals = values.upheavals === 'none' ? [] : values.upheavals.split(',')
if (!(Number(values.kills) > 0) || !upheavals.every((name) => name in UPHEAVALS)) {
  console.error(`usage: npm run chaos -- [--kills N] [--code k,r,w,n] [--upheavals none|${all}]`)
  process.exit(2)
}
const counts = await chaos({ kills: Number(values.kills), code: { k, r, w, n }, upheavals }, (sofar) =>
  console.log(`${sofar.kills} kills, ${sofar.versions} versions: linearizable`, sofar.upheavals),
)
console.log(counts)
