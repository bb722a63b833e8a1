import { timingSafeEqual } from 'node:crypto'
import { connect } from 'node:net'
import { FormatError, NotAllowedError } from '../../protocol/errors.ts'
import { NodeSilentError, NodeUnavailableError } from '../errors.ts'
import { Channel } from './channel.ts'
import type { Endpoint } from './endpoint.ts'
import { MAX_GREETING_MS, MAX_SILENCE_MS } from './limits.ts'
import { CONTROL_VERSION } from './messages.ts'

/** The client's half. The connection closes when `signal` aborts. */
export async function connectToDaemon(endpoint: Endpoint, signal?: AbortSignal): Promise<Channel> {
  signal?.throwIfAborted()
  const node = `the node of ${endpoint.home} (pid ${endpoint.pid})`
  const silent = () => new NodeSilentError(`${node} does not answer; end it with "rwmesh stop"`)
  const channel = new Channel(connect(endpoint.socket), () => new NodeUnavailableError(`${node} went away`))
  const abort = () => channel.close(signal?.reason)
  signal?.addEventListener('abort', abort)
  channel.closed.addEventListener('abort', () => signal?.removeEventListener('abort', abort))
  try {
    channel.limitSilence(MAX_GREETING_MS, silent)
    void channel.send({ type: 'hello', version: CONTROL_VERSION, token: endpoint.clientToken })
    checkToken((await channel.expect('welcome')).token, endpoint.daemonToken)
    channel.limitSilence(MAX_SILENCE_MS, silent)
    return channel
  } catch (error) {
    channel.close()
    throw error
  }
}

/** The daemon's half. */
export async function welcomeClient(channel: Channel, endpoint: Endpoint): Promise<void> {
  channel.limitSilence(MAX_SILENCE_MS, () => new Error('the client says nothing'))
  const { version, token } = await channel.expect('hello')
  checkToken(token, endpoint.clientToken)
  if (version !== CONTROL_VERSION) {
    throw new FormatError(
      `the running node speaks control protocol ${CONTROL_VERSION} and this command speaks ${version}; ` +
        'restart the node with "rwmesh stop" and "rwmesh run"',
    )
  }
  channel.allowSilence()
  await channel.send({ type: 'welcome', token: endpoint.daemonToken })
}

function checkToken(given: unknown, expected: string): void {
  const [a, b] = [Buffer.from(String(given)), Buffer.from(expected)]
  if (a.length !== b.length || !timingSafeEqual(a, b)) {
    throw new NotAllowedError('the other end of the control socket does not belong to this home')
  }
}
