import { startChild } from './child.js'

/**
 * The speed and round trip of one libp2p stream between two processes, with nothing on top.
 * `stock` is libp2p as it comes; `tuned` has rwmesh's settings for sockets and the heap.
 */
export async function measureLink(kind) {
  const listener = await startChild('link-end.js', { kind })
  const dialer = await startChild('link-end.js', { kind, address: listener.message }).finally(listener.stop)
  dialer.stop()
  return dialer.message
}
