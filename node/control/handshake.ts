import { timingSafeEqual } from 'node:crypto'
import { connect } from 'node:net'
import { NotAllowedError } from '../../protocol/errors.ts'
import { orAborted } from '../../protocol/support/waiting.ts'
import { NodeSilentError, NodeUnavailableError, ReleaseMismatchError } from '../errors.ts'
import { Channel } from './channel.ts'
import type { Endpoint } from './endpoint.ts'
import { MAX_GREETING_MS, MAX_SILENCE_MS } from './limits.ts'
import { CONTROL_VERSION } from './messages.ts'

/** Opens a channel on which calls can be made. `signal` aborts the opening only. */
export async function connectToDaemon(endpoint: Endpoint, signal?: AbortSignal): Promise<Channel> {
  const { channel, mismatch } = await greetDaemon(endpoint, signal)
  if (!mismatch) return channel
  channel.close()
  throw mismatch
}

/** The client's half of the handshake, with a daemon of any release. With a `mismatch`, that daemon can only be stopped. */
export async function greetDaemon(
  endpoint: Endpoint,
  signal?: AbortSignal,
): Promise<{ channel: Channel; mismatch?: Error }> {
  signal?.throwIfAborted()
  const node = describeNode(endpoint)
  const silent = () => new NodeSilentError(`${node} does not answer; end it with "rwmesh stop"`)
  const channel = new Channel(connect(endpoint.socket), () => new NodeUnavailableError(`${node} went away`))
  try {
    channel.limitSilence(MAX_GREETING_MS, silent)
    void channel.send({ type: 'hello', version: 1, token: endpoint.clientToken })
    const { token, version = 1 } = await orAborted(channel.expect('welcome'), signal)
    checkToken(token, endpoint.daemonToken)
    channel.limitSilence(MAX_SILENCE_MS, silent)
    if (version === CONTROL_VERSION) return { channel }
    return { channel, mismatch: releaseMismatch(endpoint, version < CONTROL_VERSION ? 'older' : 'newer') }
  } catch (error) {
    channel.close()
    throw error
  }
}

/** The daemon's half. */
export async function welcomeClient(channel: Channel, endpoint: Endpoint): Promise<void> {
  channel.limitSilence(MAX_SILENCE_MS, () => new Error('the client says nothing'))
  checkToken((await channel.expect('hello')).token, endpoint.clientToken)
  channel.allowSilence()
  void channel.send({ type: 'welcome', token: endpoint.daemonToken, version: CONTROL_VERSION })
}

export function releaseMismatch(endpoint: Endpoint, nodeIs: 'older' | 'newer'): Error {
  const advice =
    nodeIs === 'older'
      ? 'restart it with "rwmesh stop" and "rwmesh run --detach"'
      : 'use the newer rwmesh, or end the node with "rwmesh stop"'
  return new ReleaseMismatchError(
    `${describeNode(endpoint)} runs a release ${nodeIs} than this command; ${advice}`,
  )
}

function describeNode({ home, pid }: Endpoint): string {
  return `the node of ${home} (pid ${pid})`
}

function checkToken(given: unknown, expected: string): void {
  const [a, b] = [Buffer.from(String(given)), Buffer.from(expected)]
  if (a.length !== b.length || !timingSafeEqual(a, b)) {
    throw new NotAllowedError('the other end of the control socket does not belong to this home')
  }
}
