// Prints Tables 1 and 2 and Figures 1 and 2 of "Erasure Codes for Reading and Writing", worked out by the codec.
import assert from 'node:assert/strict'
import { createBooleanCode, createMatrixCode, primeField } from 'rwmesh/codec'

const count = (length) => [...Array(length).keys()]
const toBuffers = (elements) => elements.map((element) => Uint8Array.of(element))
const toElements = (buffers) => buffers.map((buffer) => buffer[0])
const names = (letter, indexes) => indexes.map((index) => `${letter}${index + 1}`)
const unit = (length, index) => toBuffers(count(length).map((other) => Number(other === index)))

/** Both of the paper's codes read and write with all symbols but one. */
const allButOne = (n) => count(n).map((index) => count(n).filter((position) => position !== n - 1 - index))

function formula(factors, variables) {
  const terms = factors.flatMap((factor, i) =>
    factor === 0 ? [] : `${factor === 1 ? '' : factor}${variables[i]}`,
  )
  return terms.join(' + ') || '0'
}

function print(title, rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => String(row[column]).length)))
  console.log(`\n${title}`)
  for (const row of rows) {
    console.log(`  ${row.map((cell, column) => String(cell).padEnd(widths[column])).join('   ')}`.trimEnd())
  }
}

function printCodewords(title, code) {
  const { k, r, n, field } = code
  const rows = count(field.order ** r).map((line) => {
    const digits = [...line.toString(field.order).padStart(r, '0')].map(Number)
    const [x, v] = [digits.slice(0, k), digits.slice(k)]
    const y = code.encode(toBuffers(x), toBuffers(v))
    for (const readers of allButOne(n)) {
      assert.deepEqual(
        toElements(code.decode(new Map(readers.map((position) => [position, y[position]])))),
        x,
      )
    }
    return [...x, ...toElements(y), ...v]
  })
  print(title, [[...names('x', count(k)), ...names('y', count(n)), 'v'], ...rows])
}

// Reads and writes are linear, so running them on unit vectors gives their formulas.
function printFormulas(figure, code) {
  const { k, r, n } = code
  print(`${figure}: the generator`, code.generator())

  const reads = allButOne(n).map((readers) => {
    const results = count(r).map((index) =>
      code.decode(new Map(unit(r, index).map((y, i) => [readers[i], y]))),
    )
    const variables = names('y', readers)
    return [
      variables.join(', '),
      ...count(k).map((j) =>
        formula(
          results.map((x) => x[j][0]),
          variables,
        ),
      ),
    ]
  })
  print(`${figure}: reading`, [['from', ...names('x', count(k))], ...reads])

  const writes = allButOne(n).map((writers) => {
    const results = count(k).map((index) => code.delta(unit(k, index), writers))
    const added = (position) => results.map((gammas) => gammas.get(position)?.[0] ?? 0)
    return [
      names('y', writers).join(', '),
      ...count(n).map((position) => formula(added(position), names('δ', count(k)))),
    ]
  })
  print(`${figure}: writing x + δ`, [['to', ...names('add to y', count(n))], ...writes])
}

const binary = createBooleanCode({ k: 2, r: 3, w: 3, n: 4 })
printCodewords('Table 1: a (2, 3, 3, 4) code over GF(2)', binary)
printFormulas('Figure 1', binary)

const generator = count(3).map((point) => [point, 1])
const ternary = createMatrixCode({ k: 1, r: 2, w: 2, n: 3 }, { field: primeField(3), generator })
printCodewords('Table 2: a (1, 2, 2, 3) code over GF(3)', ternary)
printFormulas('Figure 2', ternary)
