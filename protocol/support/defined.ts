/** For a value that an invariant says is there. */
export function defined<T>(value: T | undefined): T {
  if (value === undefined) throw new Error('broken invariant: a value is missing')
  return value
}
