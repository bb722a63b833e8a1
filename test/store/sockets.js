import { subscribe } from 'node:diagnostics_channel'

const sockets = []
subscribe('net.server.socket', ({ socket }) => sockets.push(socket))

/** Bytes that have crossed this process's TCP connections, Noise and yamux included. Each is counted once. */
export function tcpBytes() {
  return sockets.reduce((sum, socket) => sum + socket.bytesRead + socket.bytesWritten, 0)
}

export async function tcpBytesOf(work) {
  const before = tcpBytes()
  await work()
  return tcpBytes() - before
}
