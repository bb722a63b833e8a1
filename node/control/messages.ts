/** The control protocol. A channel carries `hello` and `welcome`, and then any number of calls at once, or one `stop`. */
import type { Progress } from '../../protocol/api.ts'
import type { PackedError } from '../packed-errors.ts'

/** The version of the calls. A client makes none unless the daemon's `welcome` has the same. */
export const CONTROL_VERSION = 2

/** These never change, nor does the frame around them, so that any release can stop a node of any other. */
export type ChannelMessage =
  | { type: 'hello'; version: 1; token: string }
  /** A daemon of version 1 leaves `version` out. */
  | { type: 'welcome'; token: string; version?: number }
  | { type: 'stop' }
  | { type: 'heartbeat' }
  | { type: 'failure'; error: PackedError }
  /** A client of version 1 begins with this, and does not read the version in `welcome`. */
  | { type: 'attach' }

export interface CallRequest {
  type: 'call'
  /** The client numbers its calls, and every message of a call has its number. */
  id: number
  part: string
  method: string
  /** The arguments before the options. In the place of content stands its `ContentForm`. */
  args: unknown[]
  options: object
  wantsProgress?: boolean
  /** The client leaves the calls of a group only all together, so the daemon may give them one signal, which is cheaper. */
  abortGroup?: number
  /** The client of a get has a `reuse`. The frame carries the start of its offer, and the daemon may read more by range. */
  offersReuse?: boolean
}

/** Content is in the frame of the call, or is a stream that the daemon may read once, or as often as it needs. */
export type ContentForm = 'inline' | 'once' | 'reopenable'

export interface CallResult {
  type: 'result'
  id: number
  value?: unknown
  error?: PackedError
  /** The last progress, if it has not been sent yet. */
  progress?: Progress
  /** Bytes or items follow as a stream, and then a second result. Otherwise they are in this frame, and the call is over. */
  streams?: boolean
}

export interface ByteRange {
  offset: number
  length: number
}

/** Either end of a call may read what the other offers, and numbers its readings. Only `chunk` carries bytes. */
export type StreamMessage = { id: number; stream: number } & (
  | { type: 'open'; range?: ByteRange }
  | { type: 'more' | 'cancel' | 'chunk' }
  | { type: 'end'; error?: PackedError }
)

export type CallMessage =
  | CallRequest
  | CallResult
  | StreamMessage
  | { type: 'progress'; id: number; progress: Progress }
  /** The client has no more use for the call, so the daemon aborts what is left of it. */
  | { type: 'leave'; id: number }

export type Message = ChannelMessage | CallMessage
