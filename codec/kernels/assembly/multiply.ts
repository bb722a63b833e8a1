// AssemblyScript, compiled by build.js. The caller, ../simd.ts, lays out the memory.
//
// Multiplying by a constant is linear over XOR, so factor·byte = factor·(low nibble) ^ factor·(high nibble).
// Each half is a look-up in a table of 16 bytes, and one swizzle does 16 look-ups. The two tables of a
// factor start at address 32·factor.

/**
 * outputs = matrix · inputs. The matrix has 16-bit cells, row after row. Inputs and outputs are buffers of
 * `stride` bytes, a multiple of 16, that lie end to end.
 */
export function multiply(matrix: usize, rows: usize, columns: usize, inputs: usize, stride: usize): void {
  const outputs = inputs + columns * stride
  for (let row: usize = 0; row < rows; row += 4) {
    const cells = matrix + 2 * row * columns
    const target = outputs + row * stride
    // Inlining with a constant count gives four loops without branches.
    if (rows - row === 1) inline.always(multiplyRows(1, cells, columns, inputs, target, stride))
    else if (rows - row === 2) inline.always(multiplyRows(2, cells, columns, inputs, target, stride))
    else if (rows - row === 3) inline.always(multiplyRows(3, cells, columns, inputs, target, stride))
    else inline.always(multiplyRows(4, cells, columns, inputs, target, stride))
  }
}

/** Up to four rows in one pass, so that each input is loaded and split into nibbles once for all of them. */
function multiplyRows(
  count: i32,
  cells: usize,
  columns: usize,
  inputs: usize,
  target: usize,
  stride: usize,
): void {
  const nibble = i8x16.splat(15)
  const rowBytes = 2 * columns
  for (let offset: usize = 0; offset < stride; offset += 16) {
    let sum0 = i8x16.splat(0)
    let sum1 = sum0
    let sum2 = sum0
    let sum3 = sum0
    let input = inputs + offset
    for (let cell = cells; cell < cells + rowBytes; cell += 2) {
      const bytes = v128.load(input)
      const low = v128.and(bytes, nibble)
      const high = v128.and(i16x8.shr_u(bytes, 4), nibble)
      sum0 = inline.always(addProduct(sum0, cell, low, high))
      if (count > 1) sum1 = inline.always(addProduct(sum1, cell + rowBytes, low, high))
      if (count > 2) sum2 = inline.always(addProduct(sum2, cell + 2 * rowBytes, low, high))
      if (count > 3) sum3 = inline.always(addProduct(sum3, cell + 3 * rowBytes, low, high))
      input += stride
    }
    v128.store(target + offset, sum0)
    if (count > 1) v128.store(target + offset + stride, sum1)
    if (count > 2) v128.store(target + offset + 2 * stride, sum2)
    if (count > 3) v128.store(target + offset + 3 * stride, sum3)
  }
}

function addProduct(sum: v128, cell: usize, low: v128, high: v128): v128 {
  const tables = usize(load<u16>(cell)) << 5
  const product = v128.xor(v128.swizzle(v128.load(tables), low), v128.swizzle(v128.load(tables, 16), high))
  return v128.xor(sum, product)
}
