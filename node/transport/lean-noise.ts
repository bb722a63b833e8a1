import { Socket } from 'node:net'
import type { ConnectionEncrypter, MessageStream } from '@libp2p/interface'
import { Uint8ArrayList } from 'uint8arraylist'
import { Splitter } from './splitter.ts'

const LENGTH_BYTES = 2
const MAX_MESSAGE_BYTES = 65_535
const TAG_BYTES = 16

/** The parts of Noise's encrypted stream that take a message from the socket to the cipher. */
interface Receiving {
  decoder: { decode(data: Uint8Array | Uint8ArrayList): Iterable<Uint8ArrayList> }
  decrypt(message: Uint8ArrayList): Uint8Array | Uint8ArrayList
  handshake: { decrypt(message: Uint8ArrayList): Uint8Array | Uint8ArrayList }
}

/** The same Noise on the wire, with fewer system calls and copies around its cipher. */
export function lean(noise: ConnectionEncrypter): ConnectionEncrypter {
  for (const method of ['secureInbound', 'secureOutbound'] as const) {
    const secure = noise[method].bind(noise)
    noise[method] = async (connection, options) => {
      const secured = await secure(gathering(connection), options)
      receiveInPlace(secured.connection)
      return secured
    }
  }
  return noise
}

/** Replaces Noise's decoder, which throws whenever it runs out of bytes and copies each message needlessly. */
function receiveInPlace(connection: MessageStream): void {
  const { decoder, handshake } = connection as Partial<Receiving>
  const { buffer } = Object(decoder) as { buffer?: Uint8ArrayList }
  // Leave the decoder alone if Noise's internals have changed, or if it already holds part of a message.
  if (!handshake?.decrypt || buffer?.byteLength !== 0) return
  const splitter = new Splitter(LENGTH_BYTES, MAX_MESSAGE_BYTES)
  const receiving: Omit<Receiving, 'handshake'> = {
    decoder: {
      *decode(data) {
        for (const pieces of splitter.split(data))
          if (pieces.length > 0) yield Uint8ArrayList.fromUint8Arrays(pieces)
      },
    },
    decrypt(message) {
      if (message.byteLength < TAG_BYTES) throw new Error('a Noise message is shorter than its tag')
      return handshake.decrypt(message)
    },
  }
  Object.assign(connection, receiving)
}

/** Corks the socket for a tick, or each length, ciphertext and tag that Noise writes would be its own packet. */
function gathering<Connection extends MessageStream>(connection: Connection): Connection {
  // A relayed connection has no socket of its own.
  const { socket } = connection as { socket?: unknown }
  if (!(socket instanceof Socket)) return connection
  const send = connection.send.bind(connection)
  const uncork = () => socket.uncork()
  connection.send = (data) => {
    if (socket.writableCorked === 0) {
      socket.cork()
      process.nextTick(uncork)
    }
    return send(data)
  }
  return connection
}
