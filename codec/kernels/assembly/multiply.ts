// AssemblyScript, compiled by build.js. The caller, ../simd.ts, lays out the memory.
//
// Multiplying by a constant is linear over XOR, so factor·byte = factor·(low nibble) ^ factor·(high nibble).
// Each half is a look-up in a table of 16 bytes, and one swizzle does 16 look-ups. The two tables of a
// factor start at address 32·factor.

/** After those of all factors: the tables of the two rows at hand, 64 bytes a column, in the order of use. */
const GATHERED: usize = 32 * 256

/**
 * outputs = matrix · inputs. The matrix has 16-bit cells, row after row. Inputs and outputs are buffers of
 * `stride` bytes, a multiple of 32, that lie end to end.
 */
export function multiply(matrix: usize, rows: usize, columns: usize, inputs: usize, stride: usize): void {
  for (let row: usize = 0; row < rows; row += 2) {
    const isPair = row + 1 < rows
    const upper = matrix + 2 * row * columns
    const lower = isPair ? upper + 2 * columns : upper
    for (let column: usize = 0; column < columns; column++) {
      gather(GATHERED + 64 * column, upper + 2 * column)
      gather(GATHERED + 64 * column + 32, lower + 2 * column)
    }
    // As in every row of a Vandermonde matrix.
    const beginsWithOnes = columns > 0 && load<u16>(upper) === 1 && load<u16>(lower) === 1
    const target = inputs + (columns + row) * stride
    // Inlining with a constant gives two loops without branches.
    if (isPair) inline.always(multiplyRows(true, beginsWithOnes, columns, inputs, target, stride))
    else inline.always(multiplyRows(false, beginsWithOnes, columns, inputs, target, stride))
  }
}

function gather(target: usize, cell: usize): void {
  const tables = usize(load<u16>(cell)) << 5
  v128.store(target, v128.load(tables))
  v128.store(target, v128.load(tables, 16), 16)
}

/** Two rows and two vectors at a time, which is all that x86 has registers for. */
function multiplyRows(
  isPair: bool,
  beginsWithOnes: bool,
  columns: usize,
  inputs: usize,
  target: usize,
  stride: usize,
): void {
  const nibble = i8x16.splat(15)
  const end = GATHERED + 64 * columns
  for (let offset: usize = 0; offset < stride; offset += 32) {
    let input = inputs + offset
    let tables = GATHERED
    let upperLeft = i8x16.splat(0)
    let upperRight = upperLeft
    if (beginsWithOnes) {
      upperLeft = v128.load(input)
      upperRight = v128.load(input, 16)
      input += stride
      tables += 64
    }
    let lowerLeft = upperLeft
    let lowerRight = upperRight
    for (; tables < end; tables += 64) {
      const left = v128.load(input)
      const right = v128.load(input, 16)
      const leftLow = v128.and(left, nibble)
      const leftHigh = v128.and(i16x8.shr_u(left, 4), nibble)
      const rightLow = v128.and(right, nibble)
      const rightHigh = v128.and(i16x8.shr_u(right, 4), nibble)
      let lows = v128.load(tables)
      let highs = v128.load(tables, 16)
      upperLeft = v128.xor(upperLeft, inline.always(product(lows, highs, leftLow, leftHigh)))
      upperRight = v128.xor(upperRight, inline.always(product(lows, highs, rightLow, rightHigh)))
      if (isPair) {
        lows = v128.load(tables, 32)
        highs = v128.load(tables, 48)
        lowerLeft = v128.xor(lowerLeft, inline.always(product(lows, highs, leftLow, leftHigh)))
        lowerRight = v128.xor(lowerRight, inline.always(product(lows, highs, rightLow, rightHigh)))
      }
      input += stride
    }
    v128.store(target + offset, upperLeft)
    v128.store(target + offset, upperRight, 16)
    if (isPair) {
      v128.store(target + offset + stride, lowerLeft)
      v128.store(target + offset + stride, lowerRight, 16)
    }
  }
}

function product(lows: v128, highs: v128, low: v128, high: v128): v128 {
  return v128.xor(v128.swizzle(lows, low), v128.swizzle(highs, high))
}
