import { isIPv4, isIPv6 } from 'node:net'
import { multiaddr } from '@multiformats/multiaddr'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { AddressInUseError } from '../errors.ts'
import { tidied } from '../units/text.ts'

const TCP_PORT = /\/tcp\/\d+$/
const LISTENABLE = /^\/ip[46]\/[^/]+\/tcp\/\d+$/
const DIALABLE = /^\/(ip[46]|dns[46]?)\/(?!0\.0\.0\.0\/|::\/)[^/]+\/tcp\/[1-9]\d*$/
const HOST_AND_PORT = /^(?:tcp:\/\/)?(?:\[(?<bracketed>.+)\]|(?<host>[^:/]*))(?::(?<port>\d+))?$/i

/** Takes a multiaddr, `host:port`, or either of those two alone. */
export function parseListenAddress(typed: string): string {
  return canonical(typed, LISTENABLE, 'listen on', '/ip4/127.0.0.1/tcp/4001 or 127.0.0.1:4001')
}

export function parseAnnouncedAddress(typed: string): string {
  return canonical(typed, DIALABLE, 'announce', '/dns4/nas.example.org/tcp/4001 or nas.example.org:4001')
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
    const address = multiaddr(asMultiaddr(tidied(typed))).toString()
    if (shape.test(address)) return address
  } catch {
    // The parser's own words are of less help than an example.
  }
  throw new InvalidInputError(`cannot ${verb} ${quoted(typed)}; write it like ${example}`)
}

/** A node's own addresses are printed with its peer id, and in a list with commas. */
function asMultiaddr(typed: string): string {
  const text = typed.replace(/(\/p2p\/\w+)?\/?,?$/, '')
  const parts = HOST_AND_PORT.exec(/^\d+$/.test(text) ? `:${text}` : text)?.groups
  if (!parts || text === '') return text
  const { bracketed, host = bracketed ?? '', port = '0' } = parts
  const address = /^\*?$/.test(host) ? '0.0.0.0' : /^localhost$/i.test(host) ? '127.0.0.1' : host
  if (isIPv4(address) || isIPv6(address)) return `/ip${isIPv4(address) ? 4 : 6}/${address}/tcp/${port}`
  // Digits and dots are a mistyped number, not a name.
  return /^[\w.-]*[a-z][\w.-]*$/i.test(address) ? `/dns4/${address}/tcp/${port}` : text
}
