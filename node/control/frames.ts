import { FormatError } from '../../protocol/errors.ts'
import { MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES } from './limits.ts'
import type { Message } from './messages.ts'

// A frame is two big-endian 32-bit lengths, a JSON message of the first length, and bytes of the second.
const LENGTHS_BYTES = 8

export interface Frame {
  message: Message
  bytes: Buffer
}

/** All of a frame that comes before its bytes. */
export function frameHead(message: Message, byteCount: number): Buffer {
  const json = Buffer.from(JSON.stringify(message))
  checkLengths(json.length, byteCount)
  const lengths = Buffer.alloc(LENGTHS_BYTES)
  lengths.writeUInt32BE(json.length, 0)
  lengths.writeUInt32BE(byteCount, 4)
  return Buffer.concat([lengths, json])
}

export class FrameReader {
  private pieces: Buffer[] = []
  private heldBytes = 0
  private neededBytes = LENGTHS_BYTES;

  /** Takes what arrived and gives the frames that it completes. */
  *read(piece: Buffer): Generator<Frame> {
    this.pieces.push(piece)
    this.heldBytes += piece.length
    if (this.heldBytes < this.neededBytes) return

    let held = this.pieces.length === 1 ? piece : Buffer.concat(this.pieces)
    while (held.length >= LENGTHS_BYTES) {
      const messageBytes = held.readUInt32BE(0)
      const byteCount = held.readUInt32BE(4)
      checkLengths(messageBytes, byteCount)
      const bytesStart = LENGTHS_BYTES + messageBytes
      this.neededBytes = bytesStart + byteCount
      if (held.length < this.neededBytes) break
      yield {
        message: parseMessage(held.subarray(LENGTHS_BYTES, bytesStart)),
        bytes: held.subarray(bytesStart, this.neededBytes),
      }
      held = held.subarray(this.neededBytes)
      this.neededBytes = LENGTHS_BYTES
    }
    this.pieces = held.length === 0 ? [] : [held]
    this.heldBytes = held.length
  }
}

function checkLengths(messageBytes: number, byteCount: number): void {
  if (messageBytes > MAX_MESSAGE_BYTES || byteCount > MAX_CHUNK_BYTES) {
    throw new FormatError(`a control frame of ${messageBytes + byteCount} bytes is over the limit`)
  }
}

function parseMessage(json: Buffer): Message {
  const message = JSON.parse(json.toString())
  if (typeof message?.type !== 'string') throw new FormatError('a control message has no type')
  return message
}
