import { GF256 } from '../fields/binary.ts'
import { MAX_SYMBOLS } from '../parameters.ts'
import type { Kernel } from './kernel.ts'
import { binary } from './simd.generated.ts'

type Multiply = (matrix: number, rows: number, columns: number, inputs: number, stride: number) => void

const VECTOR_BYTES = 16
const LINE_BYTES = 64
const PAGE_BYTES = 65_536

// The memory never grows: nibble tables, room for those of two rows, the matrix, then a workspace that long
// buffers pass through in pieces.
const MATRIX_START = 3 * 256 * 2 * VECTOR_BYTES
const WORKSPACE_START = MATRIX_START + 2 * 256 * 256
const WORKSPACE_BYTES = 808 * 1024
const PAGES = Math.ceil((WORKSPACE_START + WORKSPACE_BYTES) / PAGE_BYTES)

let shared: { kernel: Kernel | undefined } | undefined

/** The WebAssembly SIMD kernel for GF(256), made on first use; undefined where it cannot run. */
export function simdKernel(): Kernel | undefined {
  shared ??= { kernel: instantiate() }
  return shared.kernel
}

function instantiate(): Kernel | undefined {
  if (typeof WebAssembly === 'undefined' || !WebAssembly.validate(binary)) return undefined
  let memory: WebAssembly.Memory
  try {
    memory = new WebAssembly.Memory({ initial: PAGES, maximum: PAGES })
  } catch (error) {
    // The engine reserves gigabytes of address space for any memory, which a limit on the process can forbid.
    if (error instanceof RangeError) return undefined
    throw error
  }
  const { exports } = new WebAssembly.Instance(new WebAssembly.Module(binary), { env: { memory } })
  return kernelOver(memory.buffer, exports.multiply as Multiply)
}

function kernelOver(memory: ArrayBuffer, multiply: Multiply): Kernel {
  const heap = new Uint8Array(memory)
  const matrixCells = new Uint16Array(memory, MATRIX_START)
  for (let factor = 0; factor < 256; factor++) {
    for (let nibble = 0; nibble < 16; nibble++) {
      heap[32 * factor + nibble] = GF256.multiply(factor, nibble)
      heap[32 * factor + 16 + nibble] = GF256.multiply(factor, nibble << 4)
    }
  }

  /** Returns views of the workspace. */
  function pass(rows: number, inputs: readonly Uint8Array[], length: number, stride: number): Uint8Array[] {
    let address = WORKSPACE_START
    for (const input of inputs) {
      heap.set(input, address)
      address += stride
    }
    multiply(MATRIX_START, rows, inputs.length, WORKSPACE_START, stride)
    const results = []
    for (let row = 0; row < rows; row++, address += stride)
      results.push(heap.subarray(address, address + length))
    return results
  }

  return {
    name: 'simd',
    supports: (field, n) => field === GF256 && n <= MAX_SYMBOLS,
    multiply({ rows, columns, cells }, inputs, byteLength, into) {
      matrixCells.set(cells)
      const maxLength = (Math.floor(WORKSPACE_BYTES / (rows + columns) / LINE_BYTES) - 1) * LINE_BYTES
      const stride = strideFor(Math.min(maxLength, byteLength))
      const outputs = [...(into ?? [])]
      if (byteLength <= maxLength && !into) {
        // A copy of a view is not zeroed first, as a new array would be.
        for (const result of pass(rows, inputs, byteLength, stride)) outputs.push(new Uint8Array(result))
      } else {
        while (outputs.length < rows) outputs.push(new Uint8Array(byteLength))
        for (let start = 0; start < byteLength; start += maxLength) {
          const length = Math.min(maxLength, byteLength - start)
          const pieces = inputs.map((input) => input.subarray(start, start + length))
          for (const [row, result] of pass(rows, pieces, length, strideFor(length)).entries())
            outputs[row]?.set(result, start)
        }
      }
      // The workspace outlives the call, and what passed through it may be a key.
      heap.fill(0, WORKSPACE_START, WORKSPACE_START + (rows + columns) * stride)
      return outputs
    },
  }
}

/** An odd number of cache lines, so that the buffers do not all compete for the same cache sets. */
function strideFor(length: number): number {
  return (Math.ceil(length / LINE_BYTES) | 1) * LINE_BYTES
}
