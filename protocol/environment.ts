import type { Request, Response } from './schema/index.ts'

/** Neither side may change a message once it has been handed over, nor a buffer in a request until it is answered. */
export interface Network {
  /** Rejects if the member cannot be reached. It may also never settle: the caller keeps the time. */
  request(memberId: string, request: Request): Promise<Response>
  /** Gives up on the connection and all that waits on it. The next request dials again. */
  disconnect(memberId: string): void
  /** Two nodes have the member's identity. Later requests go to the other one, if it is connected. */
  turnToOther?(memberId: string): void
}

/** Sets a row, or removes it if there is no value. */
export interface RowChange {
  key: string
  value?: Uint8Array
}

/** What room is wanted for: content in a file, content in a row, the record of a new object, or keeping history. */
export type RoomUse = 'file' | 'row' | 'record' | 'history'

/** Rows and files. A full disk is an error whose `code` is `ENOSPC`; a missing file, `ENOENT`. */
export interface Disk {
  /** Sees only what is durable. The caller must not change the bytes. */
  get(key: string): Uint8Array | undefined
  /** Up to `limit` keys that start with `prefix` and are not below `from`, in order. */
  keys(prefix: string, from: string, limit: number): string[]
  /** All or nothing, durable once it resolves, and in the order of the calls. */
  commit(changes: RowChange[]): Promise<void>

  /** A fresh buffer of exactly `length` bytes, zero past the end of the file. */
  read(file: string, position: number, length: number): Promise<Uint8Array>
  /** Creates the file if need be. Until `flush`, a crash may lose or tear any part of it. */
  write(file: string, position: number, chunks: Uint8Array[]): Promise<void>
  truncate(file: string, length: number): Promise<void>
  /** Makes the file's bytes, length and name durable. */
  flush(file: string): Promise<void>
  /** Durable once it resolves. A missing file is no error. */
  remove(file: string): Promise<void>
  /** Whether this many more bytes would still leave the disk its reserve. The default use is `file`. */
  hasRoom(bytes: number, use?: RoomUse): Promise<boolean>
  /** Whether it takes no more content. */
  isFull(): Promise<boolean>
}

export interface Clock {
  /** Wall-clock milliseconds, which may jump either way. */
  now(): number
  /** Milliseconds that only go forward. */
  elapsed(): number
  /** Returns a function that cancels the timer. */
  after(ms: number, callback: () => void): () => void
}

/** Fills the target from a cryptographic source. */
export type Random = (target: Uint8Array) => void

/** What a key share is sealed for. */
export interface SharePlace {
  storeId: string
  keyEpoch: number
  slot: number
}

/** This member's private key, and the other members' public ones. */
export interface Identity {
  id: string
  /** Throws an `InvalidInputError` unless the id has a public key in it. */
  checkId(memberId: string): void
  sign(message: Uint8Array): Promise<Uint8Array>
  verify(memberId: string, message: Uint8Array, signature: Uint8Array): Promise<boolean>
  /** Only that member can open the result. */
  sealShare(share: Uint8Array, memberId: string, place: SharePlace): Promise<string>
  openShare(sealed: string, place: SharePlace): Promise<Uint8Array>
  /** The same for any key. It opens only under the same context, which must not be that of a share. */
  sealKey(key: Uint8Array, memberId: string, context: string): Promise<Uint8Array>
  /** Undefined if it does not open. */
  openKey(sealed: Uint8Array, context: string): Promise<Uint8Array | undefined>
}

/** A pino logger fits. It is never given a name, content or a key. */
export interface Log {
  info(fields: object, message: string): void
  warn(fields: object, message: string): void
  error(fields: object, message: string): void
}

export interface Environment {
  network: Network
  disk: Disk
  clock: Clock
  random: Random
  log: Log
}
