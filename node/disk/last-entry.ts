import { closeSync, constants, openSync, readFileSync, writeSync } from 'node:fs'
import zlib from 'node:zlib'

/** Every number takes the same room, so writing one over another works on a full disk. */
const LINE_LENGTH = 32

export function withChecksum(entry: number): string {
  return `${entry} ${zlib.crc32(String(entry))}`
}

/** 0 if the text is corrupt. */
export function parseEntryNumber(text: string): number {
  const entry = Number.parseInt(text, 10)
  return text === withChecksum(entry) ? entry : 0
}

export function lastEntryFileOf(databasePath: string): string {
  return `${databasePath}-last`
}

/**
 * The number of the last durable entry of the log, in a file of its own. Without it, a log that lost its end would look
 * like one that never had more. The file is not flushed: after a power cut it may be behind, but it is never ahead.
 */
export class LastEntry {
  readonly #path: string
  #descriptor: number | undefined

  constructor(databasePath: string) {
    this.#path = lastEntryFileOf(databasePath)
  }

  /** 0 if it is not known. */
  read(): number {
    try {
      return parseEntryNumber(readFileSync(this.#path, 'latin1').slice(0, LINE_LENGTH).trim())
    } catch {
      return 0
    }
  }

  /** Call once the entry is durable. */
  note(entry: number): void {
    try {
      this.#descriptor ??= openSync(this.#path, constants.O_WRONLY | constants.O_CREAT, 0o600)
      writeSync(this.#descriptor, withChecksum(entry).padEnd(LINE_LENGTH), 0)
    } catch {
      // The number then stays behind, which does no harm.
    }
  }

  close(): void {
    const descriptor = this.#descriptor
    this.#descriptor = undefined
    if (descriptor !== undefined) closeSync(descriptor)
  }
}
