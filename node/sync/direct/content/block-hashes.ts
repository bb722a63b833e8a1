import { sameBytes } from '../../../../protocol/support/bytes.ts'
import { pipelined } from '../../../../protocol/support/waiting.ts'
import type { Span } from '../../state/blocks.ts'
import type { Wanted } from '../shared-folder.ts'
import { concatenated, type Received, type RemoteContent } from './remote-content.ts'
import {
  BLOCK_HASHES,
  blockCountOf,
  GROUP_BYTES,
  GROUP_HASHES,
  groupHashesOf,
  HASH_BYTES,
  SUM_BYTES,
  sha256,
} from './views.ts'

const PAGE_BYTES = 32 * GROUP_BYTES
const PAGES_IN_FLIGHT = 16

/**
 * Fetches the hashes of a content's blocks, and checks them against its hash. With those of an `earlier` version, it
 * fetches only the groups that differ: for a small edit of a large file, the whole list would be more than the edit.
 */
export async function fetchBlockHashes(
  remote: RemoteContent,
  { hash, size }: Wanted,
  earlier: Uint8Array | undefined,
): Promise<Uint8Array> {
  const length = blockCountOf(size) * HASH_BYTES
  const isRight = ({ bytes }: Received) => sha256(bytes).toString('base64') === hash
  if (earlier && Math.min(earlier.length, length) > GROUP_BYTES) {
    const patched = await fetchChanges(remote, length, earlier)
    if (isRight(patched)) return patched.bytes
  }
  for (;;) {
    const whole = await gather(spansOf(length, PAGE_BYTES), (span) => remote.read(BLOCK_HASHES, span))
    if (isRight(whole)) return whole.bytes
    remote.blame(whole.from)
  }
}

async function fetchChanges(remote: RemoteContent, length: number, earlier: Uint8Array): Promise<Received> {
  const own = groupHashesOf(earlier.subarray(0, length))
  const theirs = await gather(spansOf(own.length, PAGE_BYTES), (span) => remote.read(GROUP_HASHES, span))
  const groupOf = (span: Span) => {
    const [start, end] = [
      (span.offset / GROUP_BYTES) * SUM_BYTES,
      (span.offset / GROUP_BYTES + 1) * SUM_BYTES,
    ]
    const isSame =
      start < own.length && sameBytes(own.subarray(start, end), theirs.bytes.subarray(start, end))
    if (!isSame) return remote.read(BLOCK_HASHES, span)
    return { bytes: earlier.subarray(span.offset, span.offset + span.length), from: [] }
  }
  return gather(spansOf(length, PAGE_BYTES), async (page) =>
    concatenated(await Promise.all([...spansOf(page.length, GROUP_BYTES, page.offset)].map(groupOf))),
  )
}

async function gather(spans: Iterable<Span>, read: (span: Span) => Promise<Received>): Promise<Received> {
  const parts: Received[] = []
  for await (const part of pipelined(spans, PAGES_IN_FLIGHT, read)) parts.push(part)
  return concatenated(parts)
}

function* spansOf(length: number, step: number, offset = 0): Generator<Span> {
  for (let at = 0; at < length; at += step) yield { offset: offset + at, length: Math.min(step, length - at) }
}
