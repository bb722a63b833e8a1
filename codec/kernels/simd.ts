import { GF256 } from '../fields/binary.ts'
import { MAX_SYMBOLS } from '../parameters.ts'
import type { Kernel } from './kernel.ts'
import { binary } from './simd.generated.ts'

type Multiply = (matrix: number, rows: number, columns: number, inputs: number, stride: number) => void

const VECTOR_BYTES = 16
const PAGE_BYTES = 65_536

// The memory never grows: nibble tables, the matrix, then a workspace that long buffers pass through in pieces.
const MATRIX_START = 256 * 2 * VECTOR_BYTES
const WORKSPACE_START = MATRIX_START + 2 * 256 * 256
const WORKSPACE_BYTES = 384 * 1024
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

  return {
    name: 'simd',
    supports: (field, n) => field === GF256 && n <= MAX_SYMBOLS,
    multiply({ rows, columns, cells }, inputs, byteLength) {
      const outputs: Uint8Array[] = []
      for (let row = 0; row < rows; row++) outputs.push(new Uint8Array(byteLength))
      matrixCells.set(cells)
      const maxStride = Math.floor(WORKSPACE_BYTES / (rows + columns) / VECTOR_BYTES) * VECTOR_BYTES
      for (let start = 0; start < byteLength; start += maxStride) {
        const length = Math.min(maxStride, byteLength - start)
        const stride = Math.ceil(length / VECTOR_BYTES) * VECTOR_BYTES
        let address = WORKSPACE_START
        for (const input of inputs) {
          heap.set(length === byteLength ? input : input.subarray(start, start + length), address)
          address += stride
        }
        multiply(MATRIX_START, rows, columns, WORKSPACE_START, stride)
        for (const output of outputs) {
          output.set(heap.subarray(address, address + length), start)
          address += stride
        }
      }
      // The workspace outlives the call, and what passed through it may be a key.
      const usedBytes = (rows + columns) * Math.min(maxStride, byteLength + VECTOR_BYTES)
      heap.fill(0, WORKSPACE_START, WORKSPACE_START + usedBytes)
      return outputs
    },
  }
}
