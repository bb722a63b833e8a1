import * as storeErrors from '../protocol/errors.ts'
import { HomeInUseError, NodeUnavailableError } from './errors.ts'

/** An error as JSON, with the fields of its class. */
export interface PackedError {
  name: string
  message: string
  [field: string]: unknown
}

const ERROR_CLASSES = new Map<string, { prototype: Error }>(
  Object.entries({ ...storeErrors, NodeUnavailableError, HomeInUseError }),
)

export function packError(error: unknown): PackedError {
  if (!(error instanceof Error)) return { name: 'Error', message: String(error) }
  const isPlain = (value: unknown): boolean =>
    Array.isArray(value) || value?.constructor === Object
      ? Object.values(value).every(isPlain)
      : ['string', 'number', 'boolean'].includes(typeof value)
  const fields = Object.entries(error).filter(([, value]) => isPlain(value))
  return { ...Object.fromEntries(fields), name: error.name, message: error.message }
}

export function unpackError({ message, ...fields }: PackedError): Error {
  const prototype = ERROR_CLASSES.get(fields.name)?.prototype ?? Error.prototype
  return Object.assign(Object.setPrototypeOf(new Error(message), prototype), fields)
}
