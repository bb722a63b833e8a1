/** Every error that the codec throws on purpose. `name` is stable; the message is for people. */
export class CodecError extends Error {
  override name = 'CodecError'
}

/** Parameters, a field or a generator matrix that give no code. */
export class InvalidCodeError extends CodecError {
  override name = 'InvalidCodeError'
}

/** Buffers or positions that do not fit the code: too few, too many, repeated or of unequal length. */
export class InvalidSymbolsError extends CodecError {
  override name = 'InvalidSymbolsError'
}

/** In a random-matrix code, these symbols do not determine the result. More or other ones may. */
export class ReadFailedError extends CodecError {
  override name = 'ReadFailedError'
}

/** In a random-matrix code, these writers cannot carry every change. More or other ones may. */
export class WriteFailedError extends CodecError {
  override name = 'WriteFailedError'
}

/** More symbols are faulty than the others can outweigh. */
export class UncorrectableError extends CodecError {
  override name = 'UncorrectableError'
}

/** A search or an exhaustive check would take, or took, more steps than its bound allows. */
export class SearchLimitError extends CodecError {
  override name = 'SearchLimitError'
}
