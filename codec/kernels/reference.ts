import type { Kernel } from './kernel.ts'

/** The definition of the product, for any field. It is the SIMD kernel's oracle and its fallback. */
export const referenceKernel: Kernel = {
  name: 'reference',
  supports: () => true,
  multiply({ field, rows, columns, cells }, inputs, byteLength) {
    return Array.from({ length: rows }, (_, row) => {
      const output = new Uint8Array(byteLength)
      for (const [column, input] of inputs.entries()) {
        field.addMultiple(output, input, cells[row * columns + column] ?? 0)
      }
      return output
    })
  },
}
