import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import { expect, test, vi } from 'vitest'
import { replaceFile } from '../../cli/files/replace-file.ts'
import {
  MAX_CALLS_PER_CHANNEL,
  MAX_INLINE_BYTES,
  MAX_MESSAGE_BYTES,
  MAX_STREAMS_PER_CALL,
} from '../../node/control/limits.ts'
import { BusyError, NotFoundError, OutcomeUnknownError } from '../../protocol/errors.ts'
import { eventually } from '../cli/support.ts'
import { connectClient, hangPuts, useScriptedNode } from './support.ts'

const { home, behind, endpoint } = useScriptedNode()
const SMALL = Buffer.from('small')

async function echo(name, content) {
  return { name, hex: (content instanceof Uint8Array ? content : await buffer(content())).toString('hex') }
}

test('calls share one channel until it is full, and each gets its own answer', async () => {
  const { store } = await connectClient(endpoint())
  const sizeOf = (index) => (index % 100 === 1 ? MAX_INLINE_BYTES + index : index)
  const contents = Array.from({ length: MAX_CALLS_PER_CHANNEL }, (_, index) => randomBytes(sizeOf(index)))
  const waiting = []
  behind.put = async (name, content) => {
    await new Promise((resolve) => {
      if (waiting.unshift(resolve) === contents.length) for (const release of waiting) release()
    })
    return echo(name, content)
  }
  const puts = contents.map((content, index) => store.put(`${index}`, content))
  await expect(store.put('one more', SMALL)).rejects.toBeInstanceOf(BusyError)
  expect(await Promise.all(puts)).toEqual(
    contents.map((content, index) => ({ name: `${index}`, hex: content.toString('hex') })),
  )
  behind.put = echo
  expect(await store.put('later', SMALL)).toMatchObject({ name: 'later' })
})

test('a small put or get costs its client one message, whatever its options', async () => {
  const { store, channel } = await connectClient(endpoint())
  const send = vi.spyOn(channel, 'send')
  const options = { signal: new AbortController().signal, onProgress() {} }
  behind.put = echo
  behind.get = async (_, { reuse }) => ({
    size: SMALL.length,
    [Symbol.asyncIterator]: () => Readable.from([reuse(0, SMALL.length)])[Symbol.asyncIterator](),
  })
  await store.put('a', SMALL, options)
  expect(await buffer(await store.get('a', { ...options, reuse: async () => SMALL }))).toEqual(SMALL)
  expect(send).toHaveBeenCalledTimes(2)
})

test.each([SMALL.length, MAX_INLINE_BYTES + 1])(
  'a get of an object of %i bytes reads `reuse`, and brings its facts and bytes, or its own error',
  async (size) => {
    const { store } = await connectClient(endpoint())
    behind.get = async (name, { offset, reuse }) => {
      if (name === 'absent') throw new NotFoundError('no such object')
      const damagedPeers = []
      async function* chunks() {
        yield await reuse(offset, 3)
        // These two lie outside what came with the call.
        yield await reuse(0, 2)
        yield await reuse(4, 9)
        damagedPeers.push('peer2')
      }
      return { name, size, damagedPeers, [Symbol.asyncIterator]: chunks }
    }
    const options = { offset: 1, reuse: async (offset) => SMALL.subarray(offset) }
    const [found, absent] = await Promise.allSettled(
      ['found', 'absent'].map((name) => store.get(name, options)),
    )
    expect(String(await buffer(found.value))).toBe(['mal', 'sm', 'l'].join(''))
    expect(found.value).toMatchObject({ name: 'found', damagedPeers: ['peer2'] })
    expect(absent.reason).toBeInstanceOf(NotFoundError)
  },
)

test('an abort reaches the store, and spares calls with another signal', async () => {
  const { store } = await connectClient(endpoint())
  const arrived = hangPuts(behind)
  const [first, second] = [new AbortController(), new AbortController()]
  const puts = [first, second].map(({ signal }) => store.put('a', SMALL, { signal }))
  await eventually(() => expect(arrived).toHaveLength(2))
  first.abort(new Error('first'))
  await expect(puts[0]).rejects.toThrow('first')
  await eventually(() => expect(arrived.map(({ signal }) => signal.aborted)).toEqual([true, false]))
  second.abort(new Error('second'))
  await expect(puts[1]).rejects.toThrow('second')
})

test('a call that leaves early does not abort others that have the same signal', async () => {
  const { store } = await connectClient(endpoint())
  const arrived = hangPuts(behind)
  const leaving = new AbortController()
  const { signal } = leaving
  const puts = Promise.allSettled([store.put('a', SMALL, { signal }), store.put('b', SMALL, { signal })])
  const others = []
  behind.list = async function* (_, options) {
    yield others.push(options.signal)
  }
  behind.remove = (_, options) =>
    new Promise(() => options.onProgress({ doneBytes: others.push(options.signal) }))
  for await (const _ of store.list('', { signal })) break
  const onProgress = () => JSON.parse('')
  await expect(store.remove('c', { signal, onProgress })).rejects.toThrow(SyntaxError)
  await eventually(() => expect(others.map(({ aborted }) => aborted)).toEqual([true, true]))
  expect(arrived.map((each) => each.signal.aborted)).toEqual([false, false])
  leaving.abort()
  await puts
  await eventually(() => expect(arrived.map((each) => each.signal.aborted)).toEqual([true, true]))
})

test('a lost channel aborts its calls, and only a write that was sent has an unknown outcome', async () => {
  const { store, channel } = await connectClient(endpoint())
  const arrived = hangPuts(behind)
  behind.stat = () => new Promise(() => {})
  const outcomes = Promise.allSettled([store.stat('a'), store.put('a', SMALL)])
  await eventually(() => expect(arrived).toHaveLength(1))
  channel.socket.destroy()
  const [stat, put] = await outcomes
  expect(stat.reason.name).toBe('NodeUnavailableError')
  expect(put.reason).toBeInstanceOf(OutcomeUnknownError)
  await expect(store.put('a', SMALL)).rejects.toMatchObject({ name: 'NodeUnavailableError' })
  await eventually(() => expect(arrived[0].signal.aborted).toBe(true))
})

test('a call or a result that is over the limit fails alone', async () => {
  const { store } = await connectClient(endpoint())
  const tooLong = 'x'.repeat(MAX_MESSAGE_BYTES)
  behind.stat = async (name) => ({ name: name === 'long' ? tooLong : name })
  for (const name of [tooLong, 'long']) await expect(store.stat(name)).rejects.toThrow(/over the limit/)
  expect(await store.stat('a')).toEqual({ name: 'a' })
})

const put = (id) => ({ type: 'call', id, part: 'store', method: 'put', args: ['a', 'inline'], options: {} })
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

test.each([
  ['too many calls', times(2 * MAX_CALLS_PER_CHANNEL + 1, put), 0, 2 * MAX_CALLS_PER_CHANNEL],
  ['too much content', [put(0)], MAX_INLINE_BYTES + 1, 0],
  ['one number for two calls', [put(0), put(0)], 0, 1],
  ['for a stream that nobody offered', [put(0), { type: 'open', id: 0, stream: 0 }], 0, 1],
])('a client that sends %s loses its channel', async (_, messages, size, served) => {
  const arrived = hangPuts(behind)
  const { channel } = await connectClient(endpoint())
  for (const message of messages) void channel.send(message, new Uint8Array(size))
  await once(channel.closed, 'abort')
  expect(arrived).toHaveLength(served)
})

test('a client that opens too many streams on one call loses its channel', async () => {
  const { channel } = await connectClient(endpoint())
  behind.list = async function* () {
    yield await new Promise(() => {})
  }
  channel.onCallMessage = undefined
  await channel.send({ type: 'call', id: 0, part: 'store', method: 'list', args: [], options: {} })
  await channel.expect('result')
  for (let stream = 0; stream <= MAX_STREAMS_PER_CALL; stream++)
    void channel.send({ type: 'open', id: 0, stream })
  await expect(channel.expect('result')).rejects.toThrow(/went away/)
})

test('the work that a failed call leaves running is aborted', async () => {
  const { store } = await connectClient(endpoint())
  let given
  behind.scrub = async ({ signal }) => {
    given = signal
    throw new Error('one object failed')
  }
  await expect(store.scrub({ signal: new AbortController().signal })).rejects.toThrow('one object failed')
  expect(given.aborted).toBe(true)
})

test('downloads whose files cannot be made do not fill the channel', async () => {
  const { store } = await connectClient(endpoint())
  behind.get = async () => ({ size: MAX_INLINE_BYTES + 1, async *[Symbol.asyncIterator]() {} })
  const target = join(home.root, 'no such folder', 'file')
  for (let count = 0; count <= MAX_CALLS_PER_CHANNEL; count++)
    await expect(replaceFile(target, undefined, () => store.get('large'))).rejects.toMatchObject({
      code: 'ENOENT',
    })
})
