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

/** Noise finds the end of what has arrived by throwing an error, and copies each message once for nothing. */
function receiveInPlace(connection: MessageStream): void {
  const { decoder, handshake } = connection as Partial<Receiving>
  const { buffer } = Object(decoder) as { buffer?: Uint8ArrayList }
  // Another version of Noise, or one that is in the middle of a message, keeps its own way.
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

/** Noise hands TCP each length, ciphertext and tag apart, and each would be a system call and a packet. */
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
