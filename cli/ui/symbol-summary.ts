import { createHash } from 'node:crypto'
import type { SymbolDownload } from '../../protocol/api.ts'
import type { ProgressListener } from './progress.ts'

const SHOWN_BYTES = 24

/** Reads a symbol to its end and describes it. */
export async function summarizeSymbol(symbol: SymbolDownload, onProgress?: ProgressListener) {
  const { name, version, peer, slot, symbolBytes } = symbol
  const hash = createHash('sha256')
  const counts = new Float64Array(256)
  let first = Buffer.alloc(0)
  let doneBytes = 0
  for await (const chunk of symbol) {
    hash.update(chunk)
    for (const byte of chunk) counts[byte] = (counts[byte] ?? 0) + 1
    first = Buffer.concat([first, chunk.subarray(0, SHOWN_BYTES - first.length)])
    doneBytes += chunk.length
    onProgress?.({ doneBytes, totalBytes: symbolBytes })
  }
  const entropyBitsPerByte = counts
    .filter((count) => count > 0)
    .reduce((sum, count) => sum + (count / doneBytes) * Math.log2(doneBytes / count), 0)
  const digests = { firstBytes: first.toString('hex'), entropyBitsPerByte, sha256: hash.digest('hex') }
  return { name, version, peer, slot, symbolBytes, ...digests }
}
