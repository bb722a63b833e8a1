import type { LRUCache } from 'lru-cache'
import type { ObjectRecord } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { boundedCache } from '../../support/cache.ts'

const MAX_RECORDS = 4096

const caches = new WeakMap<Keyring, LRUCache<string, ObjectRecord>>()

/** Keeps a record that the feed has shown, since its version is likely to be asked for next. */
export function noteRecent(keyring: Keyring, record: ObjectRecord): void {
  const cache = caches.get(keyring) ?? boundedCache<ObjectRecord>(MAX_RECORDS)
  caches.set(keyring, cache.set(record.objectId, record))
}

/** A read of a named version need not find out which is current, so this saves it a round trip. */
export function takeRecent(keyring: Keyring, objectId: string, version: number): ObjectRecord | undefined {
  const cache = caches.get(keyring)
  const record = cache?.get(objectId)
  cache?.delete(objectId)
  return record?.version === version ? record : undefined
}
