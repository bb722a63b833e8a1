import { LRUCache } from 'lru-cache'

const MAX_ALLOCATED_SLOTS = 4096

/** Keeps the most recently used entries. */
export function boundedCache<Value extends {}>(entries: number): LRUCache<string, Value> {
  // `max` is quicker, but allocates every slot up front.
  return new LRUCache(
    entries <= MAX_ALLOCATED_SLOTS ? { max: entries } : { maxSize: entries, sizeCalculation: () => 1 },
  )
}
