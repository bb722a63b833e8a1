import { LRUCache } from 'lru-cache'

/** Keeps the most recently used entries. Bounded by size, since `max` would allocate every slot up front. */
export function boundedCache<Value extends {}>(entries: number): LRUCache<string, Value> {
  return new LRUCache({ maxSize: entries, sizeCalculation: () => 1 })
}
