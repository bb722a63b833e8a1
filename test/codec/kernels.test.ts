import fc from 'fast-check'
import { afterEach, expect, test, vi } from 'vitest'
import { createCode, GF256, referenceKernel, simdKernel } from '../../codec/index.ts'
import { expectCorrect } from './contract.ts'
import { hex, randomColumns, seeded, upTo } from './support.ts'

const random = seeded('kernels')
const standard = { k: 2, r: 3, w: 4, n: 5 }

function expectKernelsAgree(rows, columns, byteLength, misalignment) {
  const cells = Uint16Array.from(randomColumns(GF256, 1, rows * columns, random)[0])
  // The kernel has a shortcut for rows that begin with 1.
  for (let row = 0; row < rows; row++) if (cells[row * columns] % 2) cells[row * columns] = 1
  const inputs = randomColumns(GF256, columns, byteLength + misalignment, random)
  const product = (kernel) =>
    kernel.multiply(
      { field: GF256, rows, columns, cells },
      inputs.map((input) => input.subarray(misalignment)),
      byteLength,
    )
  expect(hex(product(simdKernel())) === hex(product(referenceKernel))).toBe(true)
}

afterEach(() => {
  vi.unstubAllGlobals()
  vi.restoreAllMocks()
})

test('SIMD is the default, and all codes share one instance', () => {
  expect(createCode(standard).kernel.name).toBe('simd')
  expect(createCode({ k: 1, r: 1, w: 1, n: 1 }).kernel).toBe(createCode(standard).kernel)
  expect(createCode(standard, { kernel: referenceKernel }).kernel.name).toBe('reference')
})

test('SIMD multiplies every pair of bytes as the field does', () => {
  const matrix = { field: GF256, rows: 256, columns: 1, cells: Uint16Array.from(upTo(256)) }
  expect(hex(simdKernel().multiply(matrix, [Uint8Array.from(upTo(256))], 256))).toBe(
    hex(upTo(256).map((a) => upTo(256).map((b) => GF256.multiply(a, b)))),
  )
})

test('SIMD agrees with the reference on any shape, length and alignment', () => {
  fc.assert(fc.property(fc.nat(11), fc.nat(9), fc.nat(300), fc.nat(17), expectKernelsAgree), { numRuns: 500 })
})

test.each([
  [5, 3, 524_289],
  [1, 1, 196_608],
  [1, 1, 196_609],
  [255, 255, 769],
])('SIMD agrees with the reference on %i × %i with %i bytes, at or past its workspace', (...shape) => {
  expectKernelsAgree(...shape, 1)
})

test.each([0, 33, 300_000])('either kernel fills the buffers that it is given, at %i bytes', (byteLength) => {
  const [first, second, slack] = randomColumns(GF256, 3, byteLength, random)
  const data = [first, second]
  const symbols = createCode(standard, { kernel: referenceKernel }).encode(data, [slack])
  for (const kernel of [simdKernel(), referenceKernel]) {
    const code = createCode(standard, { kernel })
    const filled = (count, call) => {
      const into = upTo(count).map(() => Buffer.alloc(byteLength + 1, 7).subarray(1))
      expect([...call(into).values()].every((result, index) => result === into[index])).toBe(true)
      return hex(into)
    }
    const read = new Map([...symbols.entries()].slice(2))
    const deltas = [...code.delta(data, [4, 0, 1, 3]).values()]
    expect(filled(5, (into) => code.encode(data, [slack], into)) === hex(symbols)).toBe(true)
    expect(filled(2, (into) => code.decode(read, into)) === hex(data)).toBe(true)
    expect(filled(4, (into) => code.delta(data, [4, 0, 1, 3], into)) === hex(deltas)).toBe(true)
    for (const into of [[first], [first, new Uint8Array(1)], new Array(2), null])
      expect(() => code.decode(read, into)).toThrow(`2 Uint8Arrays of ${byteLength} bytes`)
  }
})

test('the SIMD kernel’s memory stays under 1 MiB, and keeps nothing that passed through it', async () => {
  vi.resetModules()
  let made
  class Memory extends WebAssembly.Memory {
    constructor(limits) {
      super(limits)
      made = this
    }
  }
  vi.stubGlobal('WebAssembly', Object.create(WebAssembly, { Memory: { value: Memory } }))
  const code = (await import('../../codec/index.ts')).createCode({ k: 1, r: 1, w: 3, n: 3 })
  for (const byteLength of [2_000_001, 17]) {
    code.encode([Buffer.alloc(byteLength, 'secret')])
    const memory = Buffer.from(made.buffer)
    expect([memory.length < 2 ** 20, memory.includes('secret')]).toEqual([true, false])
  }
})

test.each([
  ['WebAssembly is missing', () => vi.stubGlobal('WebAssembly', undefined)],
  ['SIMD is missing', () => vi.spyOn(WebAssembly, 'validate').mockReturnValue(false)],
  [
    'there is no address space',
    () =>
      vi.spyOn(WebAssembly, 'Memory').mockImplementation(
        class {
          constructor() {
            throw new RangeError('could not allocate memory')
          }
        },
      ),
  ],
])('the reference kernel takes over where %s', async (_, breakEngine) => {
  vi.resetModules()
  const codec = await import('../../codec/index.ts')
  const code = codec.createCode(standard)
  // Broken only now, so this also shows that neither the import nor createCode makes the instance.
  breakEngine()
  expect(code.kernel.name).toBe('reference')
  expectCorrect(code)
})
