const FIRST_CAPACITY = 16 * 1024
const MAX_VARINT_BYTES = 10
/** From this length on, a field of bytes becomes a part of its own. */
const LONG_BYTES = 8 * 1024

/** Writes protobuf straight into one buffer, which it keeps from message to message. */
export class MessageWriter {
  #buffer = Buffer.allocUnsafeSlow(FIRST_CAPACITY)
  #end = 0
  /** Each with the place in the buffer where it belongs. */
  #long: { at: number; bytes: Uint8Array }[] = []
  /** Where the nested messages that are not finished begin, innermost last. */
  #starts: number[] = []

  uint32(value: number): void {
    this.uint64Number(value >>> 0)
  }

  /** For enumerations, of which none has a negative value. */
  int32(value: number): void {
    this.uint32(value)
  }

  uint64Number(value: number): void {
    if (!(value >= 0 && value <= Number.MAX_SAFE_INTEGER))
      throw new RangeError(`a message cannot hold ${value}`)
    this.#reserve(MAX_VARINT_BYTES)
    this.#end = this.#varintAt(this.#end, value)
  }

  double(value: number): void {
    this.#reserve(Float64Array.BYTES_PER_ELEMENT)
    this.#end = this.#buffer.writeDoubleLE(value, this.#end)
  }

  bool(value: boolean): void {
    this.uint32(value ? 1 : 0)
  }

  string(value: string): void {
    const { length } = value
    if (length < 128) {
      this.#reserve(1 + length)
      const buffer = this.#buffer
      const start = this.#end + 1
      let allBits = 0
      for (let index = 0; index < length; index++) {
        const code = value.charCodeAt(index)
        buffer[start + index] = code
        allBits |= code
      }
      if (allBits < 128) {
        buffer[start - 1] = length
        this.#end = start + length
        return
      }
    }
    this.bytes(Buffer.from(value))
  }

  bytes(bytes: Uint8Array): void {
    this.uint32(bytes.length)
    if (bytes.length >= LONG_BYTES) {
      this.#long.push({ at: this.#end, bytes })
      return
    }
    this.#reserve(bytes.length)
    this.#buffer.set(bytes, this.#end)
    this.#end += bytes.length
  }

  /** Begins a nested message, leaving one byte for its length. */
  fork(): void {
    this.#reserve(1)
    this.#starts.push(++this.#end)
  }

  /** Ends it, and moves it along if its length needs more than that byte. */
  ldelim(): void {
    const start = this.#starts.pop() ?? 0
    let length = this.#end - start
    for (const { at, bytes } of this.#long) if (at > start) length += bytes.length
    let shift = 0
    for (let rest = length >>> 7; rest > 0; rest >>>= 7) shift++
    if (shift > 0) {
      this.#reserve(shift)
      this.#buffer.copyWithin(start + shift, start, this.#end)
      this.#end += shift
      for (const long of this.#long) if (long.at > start) long.at += shift
    }
    this.#varintAt(start - 1, length)
  }

  /** At least one. The caller owns them, but for the long fields. */
  parts(): Uint8Array[] {
    const written = Buffer.allocUnsafe(this.#end)
    written.set(new Uint8Array(this.#buffer.buffer, 0, this.#end))
    if (this.#long.length === 0) return [written]
    const parts: Uint8Array[] = []
    let from = 0
    for (const { at, bytes } of this.#long) {
      parts.push(written.subarray(from, at), bytes)
      from = at
    }
    return from < written.length ? [...parts, written.subarray(from)] : parts
  }

  clear(): void {
    this.#end = 0
    if (this.#long.length > 0) this.#long = []
    if (this.#starts.length > 0) this.#starts = []
  }

  /** Returns where it ends. */
  #varintAt(start: number, value: number): number {
    const buffer = this.#buffer
    let at = start
    let rest = value
    for (; rest >= 128; rest = Math.floor(rest / 128)) buffer[at++] = (rest & 127) | 128
    buffer[at] = rest
    return at + 1
  }

  #reserve(bytes: number): void {
    if (this.#end + bytes <= this.#buffer.length) return
    const larger = Buffer.allocUnsafeSlow(2 * (this.#end + bytes))
    larger.set(this.#buffer)
    this.#buffer = larger
  }
}
