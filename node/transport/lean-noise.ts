import { Socket } from 'node:net'
import type { ConnectionEncrypter, MessageStream } from '@libp2p/interface'
import { isUint8ArrayList, Uint8ArrayList } from 'uint8arraylist'
import { assume, hasFallenBack, noteFallback, tryPatch } from '../os/fallbacks.ts'
import { Splitter } from './splitter.ts'

const LENGTH_BYTES = 2
const MAX_MESSAGE_BYTES = 65_535
const TAG_BYTES = 16
/** With Node's default of 16 KiB, every Noise message would wait for a drain. */
export const SOCKET_BUFFER_BYTES = 512 * 1024

/** The parts of Noise's encrypted stream that take a message from the socket to the cipher. */
interface Receiving {
  decoder: { buffer: Uint8ArrayList; decode(data: Uint8Array | Uint8ArrayList): Iterable<Uint8ArrayList> }
  decrypt(message: Uint8ArrayList): Uint8Array | Uint8ArrayList
  handshake: { decrypt(message: Uint8ArrayList): Uint8Array | Uint8ArrayList }
}

/** The same Noise on the wire, with fewer system calls and copies around its cipher. */
export function lean(noise: ConnectionEncrypter): ConnectionEncrypter {
  for (const method of ['secureInbound', 'secureOutbound'] as const) {
    const secure = noise[method].bind(noise)
    noise[method] = async (connection, options) => {
      tryPatch('TCP socket', () => gatherWrites(connection))
      const secured = await secure(connection, options)
      tryPatch('Noise decoder', () => receiveInPlace(secured.connection))
      return secured
    }
  }
  return noise
}

/** Replaces Noise's decoder, which throws whenever it runs out of bytes and copies each message needlessly. */
function receiveInPlace(connection: MessageStream): void {
  const stream = connection as MessageStream & Receiving
  const { decoder, handshake } = stream
  const methods = [decoder?.decode, stream.decrypt, handshake?.decrypt]
  const isKnown = methods.every((method) => typeof method === 'function') && decoder.buffer?.byteLength >= 0
  assume(isKnown, 'an encrypted stream has other parts')
  // It already holds part of a message.
  if (decoder.buffer.byteLength > 0) return
  const [sample, ...more] = decoder.decode(Uint8Array.of(0, 1, 7))
  assume(more.length === 0 && sample?.subarray().join() === '7', 'the decoder gives something else')

  const splitter = new Splitter(LENGTH_BYTES, MAX_MESSAGE_BYTES)
  decoder.decode = function* (data) {
    for (const pieces of splitter.split(data))
      if (pieces.length > 0) yield Uint8ArrayList.fromUint8Arrays(pieces)
  }
  const stockDecrypt = stream.decrypt.bind(stream)
  stream.decrypt = (message) =>
    hasFallenBack('Noise decoder') ? stockDecrypt(message) : decryptInPlace(handshake, message, stockDecrypt)
}

function decryptInPlace(
  handshake: Receiving['handshake'],
  message: Uint8ArrayList,
  stock: Receiving['decrypt'],
) {
  if (message.byteLength < TAG_BYTES) throw new Error('a Noise message is shorter than its tag')
  let plaintext: unknown
  try {
    plaintext = handshake.decrypt(message)
  } catch (error) {
    // A failed try uses up no nonce. If the message is forged, Noise's own way throws too.
    const opened = stock(message)
    noteFallback('Noise decoder', error)
    return opened
  }
  const isBytes = plaintext instanceof Uint8Array || isUint8ArrayList(plaintext)
  if (isBytes) return plaintext as Uint8Array | Uint8ArrayList
  // This connection is lost, but the next one is left as Noise makes it.
  const error = new Error('the cipher gives no bytes')
  noteFallback('Noise decoder', error)
  throw error
}

/** Corks the socket for a tick, or each length, ciphertext and tag that Noise writes would be its own packet. */
function gatherWrites(connection: MessageStream): void {
  const { socket, remoteAddr } = connection as { socket?: unknown; remoteAddr?: unknown }
  // A relayed connection has no socket of its own.
  if (String(remoteAddr).includes('/p2p-circuit')) return
  assume(socket instanceof Socket, 'a connection does not show its socket')
  assume(socket.writableHighWaterMark === SOCKET_BUFFER_BYTES, 'the options for sockets are not passed on')
  const send = connection.send.bind(connection)
  const uncork = () => socket.uncork()
  connection.send = (data) => {
    if (socket.writableCorked === 0) {
      socket.cork()
      process.nextTick(uncork)
    }
    return send(data)
  }
}
