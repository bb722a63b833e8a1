import { expect } from 'vitest'
import { addDelta, changeOf, choose, hex, pick, randomColumns, replace, seeded, upTo } from './support.ts'

/** The three correctness rules of Section 2, for both kinds of write, along one chain of writes. */
export function expectCorrect(
  code,
  readSets = choose(upTo(code.n), code.r),
  writeSets = choose(upTo(code.n), code.w),
) {
  const random = seeded('contract')
  const fresh = () => randomColumns(code.field, code.k, 18, random)
  let data = fresh()
  let symbols = code.encode(data)
  const expectEveryRead = () => {
    const results = new Set(readSets.map((readers) => hex(code.decode(pick(symbols, readers)))))
    expect([...results]).toEqual([hex(data)])
  }
  expectEveryRead()

  for (const [index, writers] of writeSets.entries()) {
    const next = fresh()
    const gammas = code.delta(changeOf(code, data, next), writers)
    symbols = addDelta(code, symbols, gammas)
    data = next
    expectEveryRead()

    data = fresh()
    const written = code.write(pick(symbols, readSets[index % readSets.length]), data, writers)
    symbols = replace(symbols, written)
    expectEveryRead()
    expect([[...gammas.keys()], [...written.keys()]]).toEqual([writers, writers])
  }
}
