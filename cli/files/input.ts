import {
  closeSync,
  constants,
  createReadStream,
  fstatSync,
  open as openDescriptor,
  openSync,
  readSync,
  type Stats,
} from 'node:fs'
import { type FileHandle, open, stat } from 'node:fs/promises'
import { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import type { Content } from '../../protocol/api.ts'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { orAborted } from '../../protocol/support/waiting.ts'
import { explainFileError, FileError } from '../errors.ts'

/** A file up to this size is read in one go. */
const SMALL_FILE_BYTES = 64 * 1024
const READ_BYTES = 1024 * 1024
const MIN_READ_BYTES = 4096
const SIGNAL_LAG_MS = 10

export interface Input {
  content: Content
  /** Absent for a stream. */
  size?: number
  close(): Promise<void>
}

/** Opens a file, or standard input for `-`, as content for the store. */
export async function openInput(path: string, signal: AbortSignal): Promise<Input> {
  const fromStream = (stream: AsyncIterable<Uint8Array>) => ({
    content: readStream(stream, path, signal),
    close: async () => {},
  })
  try {
    const isStdin = path === '-' || path === '/dev/stdin'
    const stats = isStdin ? fstatSync(0) : await stat(path)
    if (stats.isDirectory()) {
      const what = isStdin ? 'standard input' : quoted(path)
      throw new InvalidInputError(`${what} is a folder; "rwmesh put -r" stores the files in a folder`)
    }
    if (isStdin) return fromStream(process.stdin)
    if (stats.isFIFO()) {
      // Read as a file, a silent pipe would block a thread and so keep this process from exiting.
      const fd = await orAborted(promisify(openDescriptor)(path, 'r'), signal)
      return fromStream(new Socket({ fd, readable: true, writable: false }))
    }
    if (!stats.isFile()) return fromStream(createReadStream(path))

    // One handle for every pass, so that a file that is replaced meanwhile does not mix with the old one.
    const file = await open(path, 'r')
    return { content: () => readFile(file, path), size: stats.size, close: () => file.close() }
  } catch (error) {
    throw explainFileError(error, 'read', path)
  }
}

/**
 * The whole of a file from a listing, or undefined unless it is small and still a regular file.
 * It blocks, since each of these calls takes less time than a trip through the thread pool would.
 */
export function readSmallFile(path: string, listedSize: number): Uint8Array | undefined {
  if (listedSize > SMALL_FILE_BYTES) return undefined
  let descriptor: number | undefined
  try {
    // Opening a pipe would otherwise wait for its writer.
    descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK)
    const before = fstatSync(descriptor)
    if (!before.isFile() || before.size > SMALL_FILE_BYTES) return undefined
    // One byte more shows a file that holds more than it says, as those in /proc do.
    const buffer = Buffer.allocUnsafe(before.size + 1)
    if (readSync(descriptor, buffer) !== before.size) return undefined
    checkUnchanged(path, before, fstatSync(descriptor))
    return buffer.subarray(0, before.size)
  } catch (error) {
    throw explainFileError(error, 'read', path)
  } finally {
    if (descriptor !== undefined) closeSync(descriptor)
  }
}

function checkUnchanged(path: string, before: Stats, after: Stats): void {
  if (after.size !== before.size || after.mtimeMs !== before.mtimeMs) {
    throw new FileError(`${quoted(path)} changed while it was read, so it was not stored; try again`)
  }
}

async function* readFile(file: FileHandle, path: string): AsyncGenerator<Uint8Array> {
  try {
    const before = await file.stat()
    // The node has taken each chunk before the next is asked for, so one buffer serves them all.
    const buffer = Buffer.allocUnsafe(Math.min(Math.max(before.size, MIN_READ_BYTES), READ_BYTES))
    for (let position = 0; ; ) {
      const { bytesRead } = await file.read(buffer, 0, buffer.length, position)
      if (bytesRead === 0) break
      position += bytesRead
      yield buffer.subarray(0, bytesRead)
    }
    checkUnchanged(path, before, await file.stat())
  } catch (error) {
    throw explainFileError(error, 'read', path)
  }
}

async function* readStream(stream: AsyncIterable<Uint8Array>, path: string, signal: AbortSignal) {
  try {
    yield* stream
  } catch (error) {
    throw explainFileError(error, 'read', path)
  }
  // Ctrl-C also kills the program that feeds the pipe, and its end of file can overtake our own signal.
  await sleep(SIGNAL_LAG_MS)
  signal.throwIfAborted()
}
