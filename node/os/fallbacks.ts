/** Each place where rwmesh relies on more than a dependency promises, and what it costs to do without. */
const COSTS = {
  'yamux grants': 'transfers send more packets',
  'yamux round trip': 'transfers on a fast network are slower',
  'Noise decoder': 'receiving takes more CPU',
  'TCP socket': 'sending takes more system calls',
  'libp2p dialling': 'finding a member that has moved takes longer',
  'libp2p addresses': 'a public address is told to the others only if it is given to "rwmesh run --announce"',
  'relay server': 'this node relays for no other member',
  'relay client': 'this node reaches other members only directly',
  mDNS: 'members on the LAN are found only at known addresses, or through other members',
  'LMDB statistics': 'free pages in the database do not count as room',
  'LMDB pages': 'the database is checked more slowly, and no rows are salvaged from a damaged one',
  'V8 flags': 'transfers take more CPU',
}

export type Patch = keyof typeof COSTS

/** A patch that this process does without, because the installed code is not as the patch assumes. */
export interface Fallback {
  patch: string
  cause: string
  cost: string
}

const causes = new Map<Patch, string>()

/** Records the first cause, for `doctor`. */
export function noteFallback(patch: Patch, cause: unknown): void {
  if (!causes.has(patch)) causes.set(patch, cause instanceof Error ? cause.message : String(cause))
}

export function hasFallenBack(patch: Patch): boolean {
  return causes.has(patch)
}

export function listFallbacks(): Fallback[] {
  return [...causes].map(([patch, cause]) => ({ patch, cause, cost: COSTS[patch] }))
}

/** Applies a patch, which throws if an assumption fails. Then it gives undefined, and is not tried again. */
export function tryPatch<T>(patch: Patch, apply: () => T): T | undefined {
  try {
    return hasFallenBack(patch) ? undefined : apply()
  } catch (error) {
    noteFallback(patch, error)
    return undefined
  }
}

export function assume(condition: unknown, otherwise: string): asserts condition {
  if (!condition) throw new Error(otherwise)
}
