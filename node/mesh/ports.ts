import { randomInt } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { createServer } from 'node:net'

const LOOPBACK = '127.0.0.1'
/** Well-known services crowd the ports below this. */
const FIRST_PORT = 10_000
const LAST_PORT = 65_535
const MAX_PROBES = 1000
const MAX_STARTS = 5

/**
 * A loopback multiaddr that is free now and not among `taken`. Its port lies outside the range that the
 * system hands to outgoing connections, so it is likely to stay free while its peer is stopped.
 */
export async function freeLoopbackAddress(taken: string[]): Promise<string> {
  const [low, high] = await ephemeralRange()
  const leavesRoom = low - FIRST_PORT + (LAST_PORT - high) >= MAX_PROBES
  for (let probes = 0; probes < MAX_PROBES; probes++) {
    const port = randomInt(FIRST_PORT, LAST_PORT + 1)
    if (leavesRoom && port >= low && port <= high) continue
    const address = `/ip4/${LOOPBACK}/tcp/${port}`
    if (!taken.includes(address) && (await isFree(port))) return address
  }
  throw new Error(`found no free port on ${LOOPBACK}`)
}

export function isPortTaken(error: unknown): boolean {
  return error instanceof Error && error.name === 'AddressInUseError'
}

/** Another program can take a port between its choice and its use, so `chooseAndStart` gets a few tries. */
export async function retryOnTakenPort<T>(chooseAndStart: () => Promise<T>): Promise<T> {
  for (let starts = 1; ; starts++) {
    try {
      return await chooseAndStart()
    } catch (error) {
      if (starts === MAX_STARTS || !isPortTaken(error)) throw error
    }
  }
}

async function ephemeralRange(): Promise<[number, number]> {
  const linuxRange = await readFile('/proc/sys/net/ipv4/ip_local_port_range', 'utf8').catch(() => '')
  // Elsewhere, assume the range that macOS and Windows use by default.
  const [low = 49_152, high = LAST_PORT] = linuxRange.match(/\d+/g)?.map(Number) ?? []
  return [low, high]
}

function isFree(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy())
    server.once('error', () => resolve(false))
    server.listen(port, LOOPBACK, () => server.close(() => resolve(true)))
  })
}
