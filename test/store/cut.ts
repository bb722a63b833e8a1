import { orAborted } from '../../protocol/support/waiting.ts'

/** With no peer to spare, a late answer is not asked for twice, so the bytes moved do not depend on the machine's load. */
export const EXACT_TRAFFIC_CODE = { k: 2, r: 2, w: 2, n: 2 }

/**
 * A get that gives only `bytes`, and then throws `error` or, with none, waits to be aborted. It asks for no more than that,
 * so that nothing which was read ahead arrives during a later measurement.
 */
export async function getWithCut(get, name: string, options, bytes: number, error?: Error) {
  const download = await get(name, { ...options, length: bytes })
  async function* chunks() {
    yield* download
    await orAborted(error ? Promise.reject(error) : new Promise(() => {}), options.signal)
  }
  return { ...download, [Symbol.asyncIterator]: chunks }
}

/** How many bytes reach the member from the network during `work`. */
export async function receivedDuring(store, work: () => Promise<unknown>): Promise<number> {
  const received = async () => (await store.status()).traffic.bytesReceived
  const before = await received()
  await work()
  return (await received()) - before
}
