import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { CONTROL_HEARTBEAT_MS, MAX_SILENCE_MS } from '../../node/control/limits.ts'
import { NodeSilentError } from '../../node/errors.ts'
import { homeAt } from '../../node/home/layout.ts'
import { OutcomeUnknownError } from '../../protocol/errors.ts'
import { eventually, useFolder } from '../cli/support.ts'
import { connectClient, hangPuts, startScriptedNode } from './support.ts'

const folder = useFolder()
let homes = 0

async function start() {
  const behind = { status: async () => ({}), stat: () => new Promise(() => {}) }
  const node = await startScriptedNode(homeAt(join(folder, String(homes++))), behind)
  onTestFinished(node.close)
  return { ...node, arrived: hangPuts(behind), connect: () => connectClient(node.endpoint) }
}

test('a daemon ends when its last client has detached or gone', async () => {
  const { connect, lifetime } = await start()
  const [first, second, unattached] = [await connect(), await connect(), await connect()]
  for (const { session } of [first, second])
    expect(await session.attach({})).toMatchObject({ lasting: false })
  unattached.channel.close()
  expect(await first.session.detach({})).toEqual({ stopping: false })
  second.channel.close()
  await lifetime.ended
  await expect(first.session.attach({})).rejects.toThrow(/is stopping/)
})

test('a daemon that a client has asked to keep outlasts it', async () => {
  const { session } = await (await start()).connect()
  await session.attach({})
  expect(await session.attach({ keep: true })).toMatchObject({ lasting: true })
  expect(await session.detach({})).toEqual({ stopping: false })
})

test('a stopping daemon refuses new calls, lets those in flight finish, and then aborts the rest', async () => {
  const { connect, close, arrived } = await start()
  const { store } = await connect()
  const [finishing, stuck] = [store.put('a', 'a'), store.put('b', 'b').catch((error) => error)]
  await eventually(() => expect(arrived).toHaveLength(2))
  const closing = close()
  arrived[0].resolve({ version: 1 })
  await expect(store.put('c', 'c')).rejects.toMatchObject({ name: 'NodeUnavailableError' })
  expect(await finishing).toEqual({ version: 1 })
  await closing
  expect(await stuck).toBeInstanceOf(OutcomeUnknownError)
  expect(arrived.map(({ signal }) => signal.aborted)).toEqual([false, true])
})

test('heartbeats keep a long call alive, and a daemon that sends none is given up', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  onTestFinished(() => void vi.useRealTimers())
  const { store, channel } = await (await start()).connect()
  const waiting = store.stat('a').catch((error) => error)
  for (let waitedMs = 0; waitedMs < 2 * MAX_SILENCE_MS; waitedMs += CONTROL_HEARTBEAT_MS) {
    const heard = new Promise((resolve) => channel.socket.once('data', resolve))
    vi.advanceTimersByTime(CONTROL_HEARTBEAT_MS)
    await heard
  }
  expect(channel.closed.aborted).toBe(false)
  // No I/O happens during this call, so the client hears nothing, as from a suspended daemon.
  vi.advanceTimersByTime(MAX_SILENCE_MS)
  expect(await waiting).toBeInstanceOf(NodeSilentError)
})
