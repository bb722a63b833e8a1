const bytes = (length, seed) => Buffer.from(Array.from({ length }, (_, at) => (at * seed + (at >> 8)) % 251))

/** What the stored fixtures hold. Never change it: they are what users' disks look like. */
export const LARGE_VERSIONS = [bytes(270_000, 3), Buffer.concat([bytes(269_990, 3), Buffer.from('the end')])]
export const CURRENT = {
  large: LARGE_VERSIONS[1],
  'notes/café': Buffer.from('renamed'),
  empty: Buffer.alloc(0),
}
export const DELETED = Buffer.from('deleted')
