/**
 * The control protocol. A connection carries `hello`, `welcome`, and then either one `call` of a store
 * method or one `attach`, which lasts as long as its client uses the node. After the call that opens a line,
 * it carries any number of quick calls.
 */
import type { Progress } from '../../protocol/api.ts'
import type { PackedError } from './errors.ts'
import type { Parts } from './parts.ts'

export const CONTROL_VERSION = 1

export interface NodeInfo {
  pid: number
  listen: string
  /** False for a node that stops when its last client has detached. */
  lasting: boolean
}

export interface Call {
  type: 'call'
  /** Absent for a method of the store. */
  part?: keyof Parts
  method: string
  /** The arguments that come before the content and the options. */
  args: unknown[]
  options: object
  /** Present if the client offers content: whether the daemon may read it more than once. */
  content?: 'once' | 'reopenable'
  /** Present if the client of a get has a `reuse`, whose bytes the daemon may read by range. An older daemon does not. */
  offersReuse?: true
}

export interface ByteRange {
  offset: number
  length: number
}

/** Either end may read what the other offers, and numbers its readings. Only `chunk` carries bytes. */
export type StreamMessage =
  | { type: 'open'; stream: number; range?: ByteRange }
  | { type: 'more'; stream: number }
  | { type: 'cancel'; stream: number }
  | { type: 'chunk'; stream: number }
  | { type: 'end'; stream: number; error?: PackedError }

/** Its frame carries the content of a put, or what the `reuse` of a get offers, which an older daemon ignores. */
export interface QuickCall {
  type: 'quick'
  id: number
  method: 'put' | 'get'
  name: string
  options: object
}

/** Its frame carries the content of a get. */
export interface QuickAnswer {
  type: 'answer'
  id: number
  value?: object
  error?: PackedError
}

export type Message =
  | { type: 'hello'; version: number; token: string }
  | { type: 'welcome'; token: string }
  | Call
  | { type: 'attach'; keep: boolean }
  | { type: 'attached'; node: NodeInfo }
  | { type: 'detach' }
  | { type: 'detached'; stopping: boolean }
  | { type: 'stop' }
  | { type: 'result'; value: unknown }
  | { type: 'failure'; error: PackedError }
  | { type: 'progress'; progress: Progress }
  | { type: 'heartbeat' }
  | StreamMessage
  | QuickCall
  | QuickAnswer

/** What a spawned daemon tells its parent once it serves, or has failed to. */
export interface StartReport {
  error?: PackedError
}
