/**
 * `{ ...base, ...more }`, for busy paths. On Node 20, each object that begins with a spread and then gains a key
 * has a hidden class of its own, which slows all the code that it passes through.
 */
export function extended<Base extends object, const More extends object>(
  base: Base,
  more: More,
): Omit<Base, keyof More> & More {
  return Object.assign({}, base, more)
}
