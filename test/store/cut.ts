import { orAborted } from '../../protocol/support/waiting.ts'

/** The download, which gives no more after `bytes`. Then it throws `error`, or with none, waits to be aborted. */
export function cutAfter(download, bytes: number, signal: AbortSignal, error?: Error) {
  async function* chunks() {
    let given = 0
    for await (const chunk of download) {
      if (given >= bytes) await orAborted(error ? Promise.reject(error) : new Promise(() => {}), signal)
      given += chunk.length
      yield chunk
    }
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
