import type { Attributes } from './api.ts'
import { InvalidInputError } from './errors.ts'
import { MAX_ATTRIBUTES_BYTES } from './limits.ts'

/** As they are sealed in a record. Gives nothing if the caller gave none. */
export function packAttributes(attributes: Attributes | undefined): string | undefined {
  if (attributes === undefined) return undefined
  const isObject = typeof attributes === 'object' && attributes !== null && !Array.isArray(attributes)
  if (!isObject || Object.values(attributes).some((value) => typeof value !== 'string'))
    throw new InvalidInputError('attributes must be an object whose values are strings')
  const packed = JSON.stringify(attributes)
  if (Buffer.byteLength(packed) > MAX_ATTRIBUTES_BYTES)
    throw new InvalidInputError(
      `the attributes are too long: the limit is ${MAX_ATTRIBUTES_BYTES} bytes as JSON`,
    )
  return packed === '{}' ? '' : packed
}

export function unpackAttributes(packed: string): { attributes?: Attributes } {
  return packed === '' ? {} : { attributes: JSON.parse(packed) }
}
