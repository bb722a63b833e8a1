// LMDB maps its file and trusts every page, so a damaged one ends the process with a signal, or hides rows. This reads
// the same pages with plain reads and trusts nothing. The layout is that of LMDB's mdb.c, data version 2.
import { closeSync, fstatSync, openSync, readSync } from 'node:fs'
import { endianness } from 'node:os'
import { setImmediate as nextTurn } from 'node:timers/promises'
import * as lmdb from 'lmdb'
import { assume, tryPatch } from '../os/fallbacks.ts'
import { hasCode } from '../os/files.ts'

/** On other machines LMDB lays its pages out differently. */
export const CAN_READ_PAGES = process.arch.endsWith('64') && endianness() === 'LE' && isKnownLmdb()

/** A database in a layout that is not known here would be taken for a damaged one. */
function isKnownLmdb(): boolean {
  const { major, minor, patch } = Object(Reflect.get(lmdb, 'version'))
  const isKnown = tryPatch('LMDB pages', () => {
    assume(`${major}.${minor}.${patch}` === '0.9.90', 'its version is not 0.9.90')
    return true
  })
  return isKnown ?? false
}

const MAGIC = 0xbeefc0de
const DATA_VERSION = 2
const PAGE_SIZES = [4096, 8192, 16384, 32768, 65536]
const META_PAGES = 2

/** Where the fields lie, in bytes. */
const PAGE = { number: 0, transaction: 8, kind: 18, lower: 20, upper: 22, span: 20, body: 24 }
const META = {
  magic: 24,
  version: 28,
  map: 40,
  free: 48,
  main: 96,
  lastPage: 144,
  transaction: 152,
  end: 168,
}
const TREE = { pageSize: 0, flags: 4, depth: 6, rows: 32, root: 40 }
const NODE = { flags: 4, keyBytes: 6, key: 8 }
const OVERFLOW = { page: 0, span: 16, end: 24 }

const KIND = { branch: 1, leaf: 2, overflow: 4, meta: 8 }
const KINDS = 0xff
const VALUE_OVERFLOWS = 1
const MAX_DEPTH = 32
const MAX_MAP_BYTES = 2 ** 44
const PAGES_PER_TURN = 256

export interface PageVisitor {
  /** Told each row that can be reached. `value` reads it. */
  onRow?(key: Buffer, value: () => Buffer): void | Promise<void>
  /** Told each fault. Unless it throws, the walk goes on with the pages that can still be reached. */
  onFault(reason: string): void
}

/** Visits the pages of the newest transaction, and its list of free pages. Throws only what the system or visitor throws. */
export async function walkPages(path: string, visitor: PageVisitor): Promise<void> {
  const descriptor = openSync(path, 'r')
  try {
    await new PageWalk(descriptor, visitor).run()
  } finally {
    closeSync(descriptor)
  }
}

/** Both meta pages, which change with every transaction. */
export function readMetaPages(path: string): Buffer {
  const descriptor = openSync(path, 'r')
  try {
    return Buffer.concat(findMetaPages(descriptor).filter((meta) => meta !== undefined))
  } finally {
    closeSync(descriptor)
  }
}

interface Tree {
  compare(a: Buffer, b: Buffer): number
  onRow: PageVisitor['onRow']
  rows: number
}

class PageWalk {
  readonly #fileBytes: number
  #pageSize = 0
  #lastPage = 0
  #transaction = 0
  /** For each page in the file, 1 if a tree has it. */
  #isUsed = new Uint8Array()
  #visits = 0

  constructor(
    private readonly descriptor: number,
    private readonly visitor: PageVisitor,
  ) {
    this.#fileBytes = fstatSync(descriptor).size
  }

  async run(): Promise<void> {
    const meta = this.#newestMeta()
    if (!meta) return
    this.#pageSize = pageSizeIn(meta)
    this.#lastPage = numberAt(meta, META.lastPage)
    this.#transaction = numberAt(meta, META.transaction)
    this.#isUsed = new Uint8Array(Math.floor(this.#fileBytes / this.#pageSize))
    const mapBytes = numberAt(meta, META.map)
    if (mapBytes > MAX_MAP_BYTES || this.#lastPage * this.#pageSize > mapBytes)
      this.visitor.onFault('its header gives an impossible size')

    const { onRow } = this.visitor
    await this.#walkTree(meta.subarray(META.main), { compare: Buffer.compare, onRow, rows: 0 })
    const freeLists: Buffer[] = []
    await this.#walkTree(meta.subarray(META.free), {
      compare: (a, b) => (a.length === 8 && b.length === 8 ? numberAt(a, 0) - numberAt(b, 0) : Number.NaN),
      onRow: (_, value) => void freeLists.push(value()),
      rows: 0,
    })
    if (!freeLists.every((list) => this.#isFreeListSound(list)))
      this.visitor.onFault('its list of free pages is wrong')
  }

  /** Transactions write the two meta pages in turn. LMDB would take a damaged one for the older, and so go back in time. */
  #newestMeta(): Buffer | undefined {
    const [even, odd] = findMetaPages(this.descriptor)
    if (!even || !odd) {
      this.visitor.onFault('its header is lost')
      return even ?? odd
    }
    const [ofEven, ofOdd] = [numberAt(even, META.transaction), numberAt(odd, META.transaction)]
    const areInTurn = ofEven + ofOdd === 0 || (Math.abs(ofEven - ofOdd) === 1 && ofEven % 2 === 0)
    const flagsOf = (meta: Buffer, tree: number) => meta.readUInt16LE(tree + TREE.flags)
    const agree = [META.free, META.main].every((tree) => flagsOf(even, tree) === flagsOf(odd, tree))
    if (!areInTurn || !agree) this.visitor.onFault('its two headers disagree')
    return ofEven >= ofOdd ? even : odd
  }

  async #walkTree(header: Buffer, tree: Tree): Promise<void> {
    const depth = header.readUInt16LE(TREE.depth)
    const isEmpty = header.readBigInt64LE(TREE.root) === -1n
    if (depth > MAX_DEPTH || isEmpty !== (depth === 0))
      return this.visitor.onFault('its header gives an impossible tree')
    if (!isEmpty) await this.#walkPage(tree, numberAt(header, TREE.root), depth)
    const expected = numberAt(header, TREE.rows)
    if (tree.rows !== expected) this.visitor.onFault(`it has ${tree.rows} of ${expected} rows`)
  }

  /** The page's keys must be `from` or above, and below `to`. */
  async #walkPage(tree: Tree, number: number, depth: number, from?: Buffer, to?: Buffer): Promise<void> {
    if (++this.#visits % PAGES_PER_TURN === 0) await nextTurn()
    const isLeaf = depth === 1
    const page = this.#claim(number, isLeaf ? KIND.leaf : KIND.branch)
    if (!page) return
    const nodes = nodesIn(page)
    if (!nodes) return this.visitor.onFault(`page ${number} is garbled`)
    // A branch does not use its first key.
    const keys = nodes.map((node, index) => (isLeaf || index > 0 ? keyIn(node) : from))
    const isOrdered = [...keys, to].every((key, index) => {
      const before = index === 0 ? from : keys[index - 1]
      return !before || !key || tree.compare(before, key) < (index === 0 ? 1 : 0)
    })
    if (!isOrdered) this.visitor.onFault(`the keys of page ${number} are out of order`)

    for (const [index, node] of nodes.entries()) {
      if (!isLeaf) {
        await this.#walkPage(tree, node.readUIntLE(0, 6), depth - 1, keys[index], keys[index + 1] ?? to)
        continue
      }
      const value = this.#valueOf(node, number)
      if (!value) continue
      tree.rows++
      const visiting = tree.onRow?.(keyIn(node), value)
      if (visiting) await visiting
    }
  }

  #valueOf(node: Buffer, pageNumber: number): (() => Buffer) | undefined {
    const [length, flags] = [node.readUInt32LE(), node.readUInt16LE(NODE.flags)]
    const rest = node.subarray(NODE.key + keyIn(node).length)
    if (flags === 0 && length <= rest.length) return () => rest.subarray(0, length)
    if (flags === VALUE_OVERFLOWS && rest.length >= OVERFLOW.end) {
      const [first, span] = [numberAt(rest, OVERFLOW.page), numberAt(rest, OVERFLOW.span)]
      const header = this.#claim(first, KIND.overflow, span)
      if (!header) return undefined
      if (header.readUInt32LE(PAGE.span) === span && PAGE.body + length <= span * this.#pageSize)
        return () => this.#read(first, PAGE.body, length)
    }
    this.visitor.onFault(`page ${pageNumber} is garbled`)
    return undefined
  }

  /** Reads a page, or the header of a run of overflow pages. No page is given twice, so a walk always ends. */
  #claim(number: number, kind: number, span = 1): Buffer | undefined {
    const end = number + span
    const fault = (state: string) => void this.visitor.onFault(`page ${number} ${state}`)
    if (number < META_PAGES || span < 1 || end > this.#lastPage + 1) return fault('does not exist')
    if (end > this.#isUsed.length) return fault('lies beyond the end of the file')
    if (this.#isUsed.subarray(number, end).includes(1)) return fault('is used twice')
    const length = kind === KIND.overflow ? PAGE.body : this.#pageSize
    const page = this.#read(number, 0, length)
    const isSound =
      numberAt(page, PAGE.number) === number &&
      numberAt(page, PAGE.transaction) <= this.#transaction &&
      (page.readUInt16LE(PAGE.kind) & KINDS) === kind
    if (!isSound) return fault('is garbled')
    this.#isUsed.fill(1, number, end)
    return page
  }

  #read(page: number, offset: number, length: number): Buffer {
    try {
      return readAt(this.descriptor, page * this.#pageSize + offset, length)
    } catch (error) {
      if (!hasCode(error, 'EIO')) throw error
      this.visitor.onFault(`the disk cannot read page ${page}`)
      return Buffer.alloc(length)
    }
  }

  /** A count, and then that many numbers: a page, or minus a length before the first page of a run, or 0 for nothing. */
  #isFreeListSound(list: Buffer): boolean {
    const count = list.length >= 8 ? numberAt(list, 0) : Infinity
    if (8 * (count + 1) > list.length) return false
    const entry = (index: number) => Number(list.readBigInt64LE(8 * index))
    for (let index = 1; index <= count; index++) {
      if (entry(index) === 0 || (entry(index) < 0 && index === count)) continue
      const span = entry(index) < 0 ? -entry(index++) : 1
      const first = entry(index)
      if (first < META_PAGES || first + span > this.#lastPage + 1) return false
      if (this.#isUsed.subarray(first, first + span).includes(1)) return false
    }
    return true
  }
}

function findMetaPages(descriptor: number): [even: Buffer | undefined, odd: Buffer | undefined] {
  const metaAt = (position: number) => {
    let meta: Buffer
    try {
      meta = readAt(descriptor, position, META.end)
    } catch (error) {
      if (hasCode(error, 'EIO')) return undefined
      throw error
    }
    const isMeta =
      meta.readUInt16LE(PAGE.kind) === KIND.meta &&
      meta.readUInt32LE(META.magic) === MAGIC &&
      meta.readUInt16LE(META.version) === DATA_VERSION &&
      PAGE_SIZES.includes(pageSizeIn(meta)) &&
      (position === 0 || position === pageSizeIn(meta))
    return isMeta ? meta : undefined
  }
  const even = metaAt(0)
  return [even, (even ? [pageSizeIn(even)] : PAGE_SIZES).map(metaAt).find((meta) => meta !== undefined)]
}

/** Each node, with the rest of the page after it. Undefined unless all their keys lie within the page. */
function nodesIn(page: Buffer): Buffer[] | undefined {
  const body = page.subarray(PAGE.body)
  const [lower, upper] = [page.readUInt16LE(PAGE.lower), page.readUInt16LE(PAGE.upper)]
  if (lower === 0 || lower % 2 === 1 || lower > upper || upper > body.length) return undefined
  const nodes: Buffer[] = []
  for (let at = 0; at < lower; at += 2) {
    const start = body.readUInt16LE(at)
    const node = body.subarray(start)
    if (start < upper || node.length < NODE.key) return undefined
    if (node.length < NODE.key + node.readUInt16LE(NODE.keyBytes)) return undefined
    nodes.push(node)
  }
  return nodes
}

function keyIn(node: Buffer): Buffer {
  return node.subarray(NODE.key, NODE.key + node.readUInt16LE(NODE.keyBytes))
}

function pageSizeIn(meta: Buffer): number {
  return meta.readUInt32LE(META.free + TREE.pageSize)
}

function numberAt(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at) + 2 ** 32 * bytes.readUInt32LE(at + 4)
}

/** What lies beyond the end of the file reads as zeros. */
function readAt(descriptor: number, position: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length)
  let filled = 0
  while (filled < length) {
    const count = readSync(descriptor, bytes, filled, length - filled, position + filled)
    if (count === 0) break
    filled += count
  }
  return bytes.fill(0, filled)
}
