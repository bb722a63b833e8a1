import { multiaddr } from '@multiformats/multiaddr'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { AddressInUseError } from '../errors.ts'

const TCP_PORT = /\/tcp\/\d+$/
const LISTENABLE = /^\/ip[46]\/[^/]+\/tcp\/\d+$/
const DIALABLE = /^\/(ip[46]|dns[46]?)\/(?!0\.0\.0\.0\/|::\/)[^/]+\/tcp\/[1-9]\d*$/

export function parseListenAddress(typed: string): string {
  return canonical(typed, LISTENABLE, 'listen on', '/ip4/127.0.0.1/tcp/4001')
}

export function parseAnnouncedAddress(typed: string): string {
  return canonical(typed, DIALABLE, 'announce', '/dns4/nas.example.org/tcp/4001')
}

/** `listen` with the port that the system chose in place of port 0. A wildcard host stays a wildcard. */
export function withBoundPort(listen: string, bound: string[]): string {
  const port = bound.map((address) => TCP_PORT.exec(address)?.[0]).find(Boolean)
  return port === undefined ? listen : listen.replace(TCP_PORT, port)
}

/** Explains why listening on `where` failed. libp2p gives the system's code only inside its message. */
export function listenFailure(where: string, cause: Error, otherwise: string): Error {
  const cannot = `cannot listen on ${where}`
  if (cause.message.includes('EADDRINUSE'))
    return new AddressInUseError(`${cannot}: the port is in use; stop what uses it, or choose another`)
  const reason = cause.message.includes('EADDRNOTAVAIL')
    ? 'this machine has no such address'
    : cause.message.includes('EACCES')
      ? 'permission denied'
      : otherwise
  return new InvalidInputError(`${cannot}: ${reason}`, { cause })
}

function canonical(typed: string, shape: RegExp, verb: string, example: string): string {
  try {
    const address = multiaddr(typed).toString()
    if (shape.test(address)) return address
  } catch {
    // The parser's own words are of less help than an example.
  }
  throw new InvalidInputError(`cannot ${verb} ${quoted(typed)}; write it like ${example}`)
}
