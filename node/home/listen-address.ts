import { multiaddr } from '@multiformats/multiaddr'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'

const TCP_PORT = /\/tcp\/\d+$/

/** The one spelling of an address to listen on. */
export function parseListenAddress(typed: string): string {
  try {
    const address = multiaddr(typed).toString()
    if (/^\/ip[46]\/[^/]+\/tcp\/\d+$/.test(address)) return address
  } catch {
    // The parser's own words are of less help than an example.
  }
  throw new InvalidInputError(`cannot listen on ${quoted(typed)}; write it like /ip4/127.0.0.1/tcp/4001`)
}

/** `listen` with the port that the system chose in place of port 0. A wildcard host stays a wildcard. */
export function withBoundPort(listen: string, bound: string[]): string {
  const port = bound.map((address) => TCP_PORT.exec(address)?.[0]).find(Boolean)
  return port === undefined ? listen : listen.replace(TCP_PORT, port)
}

/** The one spelling of an address that others are to dial. */
export function parseAnnouncedAddress(typed: string): string {
  try {
    const address = multiaddr(typed).toString()
    if (/^\/(ip[46]|dns[46]?)\/(?!0\.0\.0\.0\/|::\/)[^/]+\/tcp\/[1-9]\d*$/.test(address)) return address
  } catch {}
  throw new InvalidInputError(
    `cannot announce ${quoted(typed)}; write it like /dns4/nas.example.org/tcp/4001`,
  )
}
