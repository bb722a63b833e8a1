import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { expect, test, vi } from 'vitest'
import { connectToDaemon } from '../../node/control/handshake.ts'
import { MAX_QUICK_BYTES, MAX_QUICK_CALLS } from '../../node/control/limits.ts'
import { OPEN_LINE } from '../../node/control/quick-calls.ts'
import { remoteStore } from '../../node/control/remote-store.ts'
import { NotFoundError, OutcomeUnknownError } from '../../protocol/errors.ts'
import { eventually } from '../cli/support.ts'
import { useScriptedNode } from './support.ts'

const { behind, endpoint } = useScriptedNode()
const SMALL = Buffer.from('small')

/** A client, with the connections that it has opened. */
function client(prepare = (_channel) => {}) {
  const channels = []
  const store = remoteStore(async (signal) => {
    const channel = await connectToDaemon(endpoint(), signal)
    prepare(channel)
    channels.push(channel)
    return channel
  })
  return { store, channels }
}

/** Makes every put wait, and gives the signals of those that have arrived. */
function hangPuts() {
  const signals = []
  behind.put = (_name, _content, { signal }) => new Promise(() => signals.push(signal))
  return signals
}

async function echo(name, content) {
  const bytes = content instanceof Uint8Array ? [content] : await toArray(content())
  return { name, hex: Buffer.concat(bytes).toString('hex') }
}

async function toArray(chunks) {
  const all = []
  for await (const chunk of chunks) all.push(chunk)
  return all
}

test('small puts share one connection until it is full, and each gets its own answer', async () => {
  const { store, channels } = client()
  const contents = Array.from({ length: MAX_QUICK_CALLS + 3 }, (_, size) => randomBytes(size))
  const waiting = []
  behind.put = async (name, content) => {
    await new Promise((resolve) => {
      if (waiting.unshift(resolve) === contents.length) for (const release of waiting) release()
    })
    return echo(name, content)
  }
  const results = await Promise.all(contents.map((content, index) => store.put(`${index}`, content)))
  expect(results).toEqual(
    contents.map((content, index) => ({ name: `${index}`, hex: content.toString('hex') })),
  )
  expect(channels).toHaveLength(1 + 3)
  await eventually(() => expect(channels[0].closed.aborted).toBe(true))
  behind.put = echo
  expect(await store.put('later', SMALL)).toMatchObject({ name: 'later' })
})

test('a small get brings its facts and bytes, or its own error', async () => {
  const { store, channels } = client()
  behind.get = async (name, { offset }) => {
    if (name === 'absent') throw new NotFoundError('no such object')
    const damagedPeers = []
    const bytes = async () => damagedPeers.push('peer2') && SMALL.subarray(offset)
    return { name, damagedPeers, bytes }
  }
  const [found, absent] = await Promise.allSettled(
    ['found', 'absent'].map((name) => store.get(name, { offset: 1, length: 9 })),
  )
  expect(found.value).toMatchObject({ name: 'found', damagedPeers: ['peer2'] })
  expect(Buffer.concat(await toArray(found.value)).toString()).toBe('mall')
  expect(absent.reason).toBeInstanceOf(NotFoundError)
  expect(channels).toHaveLength(1)
})

test('an abort reaches the store, and spares calls with another signal', async () => {
  const { store } = client()
  const signals = hangPuts()
  const [first, second] = [new AbortController(), new AbortController()]
  const puts = []
  for (const { signal } of [first, second]) {
    puts.push(store.put('a', SMALL, { signal }))
    await eventually(() => expect(signals).toHaveLength(puts.length))
  }
  first.abort(new Error('first'))
  await expect(puts[0]).rejects.toThrow('first')
  await eventually(() => expect(signals.map(({ aborted }) => aborted)).toEqual([true, false]))
  second.abort(new Error('second'))
  await expect(puts[1]).rejects.toThrow('second')
})

test('a put whose connection is lost has an unknown outcome', async () => {
  const { store, channels } = client()
  const signals = hangPuts()
  const put = store.put('a', SMALL)
  await eventually(() => expect(signals).toHaveLength(1))
  channels[0].socket.destroy()
  await expect(put).rejects.toBeInstanceOf(OutcomeUnknownError)
})

test('a daemon that does not know quick calls is used the old way', async () => {
  const { store } = client((channel) => {
    const send = channel.send.bind(channel)
    channel.send = (message, bytes) =>
      send(message.method === OPEN_LINE ? { ...message, method: 'unknown' } : message, bytes)
  })
  behind.put = vi.fn(echo)
  expect(await store.put('a', SMALL)).toEqual({ name: 'a', hex: SMALL.toString('hex') })
  expect(behind.put.mock.calls[0][1]).toBeTypeOf('function')
})

test.each([
  ['too many calls', 2 * MAX_QUICK_CALLS + 1, 0],
  ['too much content', 1, MAX_QUICK_BYTES + 1],
])('a client that sends %s loses its connection', async (_, count, size) => {
  const signals = hangPuts()
  const channel = await connectToDaemon(endpoint())
  await channel.send({ type: 'call', method: OPEN_LINE, args: [], options: {} })
  await channel.expect('result')
  for (let id = 0; id < count; id++)
    void channel.send({ type: 'quick', id, method: 'put', name: 'a', options: {} }, new Uint8Array(size))
  await once(channel.closed, 'abort')
  expect(signals).toHaveLength(count - 1)
})
