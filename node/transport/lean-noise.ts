import { Socket } from 'node:net'
import type { ConnectionEncrypter, MessageStream } from '@libp2p/interface'

/**
 * Noise hands TCP each length, ciphertext and tag apart, and each would be a system call and a packet.
 * Under this encrypter, all that a connection is given in one go leaves in one write.
 */
export function withGatheredWrites(encrypter: ConnectionEncrypter): ConnectionEncrypter {
  const secureInbound = encrypter.secureInbound.bind(encrypter)
  const secureOutbound = encrypter.secureOutbound.bind(encrypter)
  encrypter.secureInbound = (connection, options) => secureInbound(gathering(connection), options)
  encrypter.secureOutbound = (connection, options) => secureOutbound(gathering(connection), options)
  return encrypter
}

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
