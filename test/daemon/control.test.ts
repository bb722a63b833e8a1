import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest'
import { FrameReader, frameHead } from '../../node/control/frames.ts'
import { connectToDaemon } from '../../node/control/handshake.ts'
import { MAX_CHUNK_BYTES, WINDOW_CHUNKS } from '../../node/control/limits.ts'
import { TooFewPeersError } from '../../protocol/errors.ts'
import { eventually } from '../cli/support.ts'
import { connectClient, useScriptedNode } from './support.ts'

const { behind, endpoint } = useScriptedNode()
let store
beforeEach(async () => {
  ;({ store } = await connectClient(endpoint()))
})

function endless() {
  const source = {
    made: 0,
    isClosed: false,
    async *[Symbol.asyncIterator]() {
      try {
        while (source.made++ < 200) yield new Uint8Array(MAX_CHUNK_BYTES)
      } finally {
        source.isClosed = true
      }
    },
  }
  return source
}

/** After one chunk is taken, a source may be a window ahead and hold one more. Waiting longer adds none. */
async function expectHeldBack(source) {
  await eventually(() => expect(source.made).toBeGreaterThan(WINDOW_CHUNKS))
  await sleep(200)
  expect(source.made).toBeLessThanOrEqual(WINDOW_CHUNKS + 2)
}

async function drain(chunks) {
  const parts = []
  for await (const chunk of chunks) parts.push(chunk)
  return Buffer.concat(parts)
}

test('a slow reader holds its own download back and no other call, and leaving closes it', async () => {
  const source = endless()
  behind.get = async () => source
  for await (const _ of await store.get('a')) {
    await expectHeldBack(source)
    const other = randomBytes(2 * WINDOW_CHUNKS * MAX_CHUNK_BYTES)
    behind.get = async () => ({
      [Symbol.asyncIterator]: () => Readable.from([other])[Symbol.asyncIterator](),
    })
    expect(other.equals(await (await store.get('b')).bytes())).toBe(true)
    await expectHeldBack(source)
    break
  }
  await eventually(() => expect(source.isClosed).toBe(true))
})

test('a slow store holds an upload back', async () => {
  const source = endless()
  behind.put = async (_, content) => {
    await content.next()
    await expectHeldBack(source)
    return { version: 1 }
  }
  expect(await store.put('a', source)).toEqual({ version: 1 })
  await eventually(() => expect(source.isClosed).toBe(true))
})

test('a write can start again from the first byte', async () => {
  const content = randomBytes(7 * MAX_CHUNK_BYTES + 3)
  behind.put = async (_, reopen) => {
    await reopen().next()
    return { isWhole: (await drain(reopen())).equals(content) }
  }
  expect(await store.put('a', content)).toEqual({ isWhole: true })
})

test('content never seems complete when its client has left or its source has failed', async () => {
  const endings = []
  behind.put = async (_, content, { signal }) => {
    await drain(content).then(
      () => endings.push('complete'),
      (error) => {
        endings.push(signal.aborted ? 'aborted' : error.message)
        throw error
      },
    )
  }
  const leaving = new AbortController()
  const failure = new Error('bad sector')
  async function* cutShort(cut) {
    yield Buffer.from('the first half')
    await cut()
  }
  await expect(
    store.put(
      'a',
      cutShort(() => Promise.reject(failure)),
    ),
  ).rejects.toBe(failure)
  const leave = () => new Promise(() => leaving.abort(failure))
  await expect(store.put('a', cutShort(leave), { signal: leaving.signal })).rejects.toBe(failure)
  await eventually(() => expect(endings).toEqual(['bad sector', 'aborted']))
})

test('errors keep their class and fields, also in mid-stream', async () => {
  const error = new TooFewPeersError('too few', ['peer1', 'peer4'])
  behind.stat = () => Promise.reject(error)
  behind.get = async () => ({
    async *[Symbol.asyncIterator]() {
      yield Buffer.from('a start')
      throw error
    },
  })
  for (const call of [() => store.stat('a'), async () => (await store.get('a')).bytes()]) {
    const thrown = await call().catch((reason) => reason)
    expect(thrown).toBeInstanceOf(TooFewPeersError)
    expect(thrown).toMatchObject({ name: 'TooFewPeersError', message: 'too few', away: ['peer1', 'peer4'] })
  }
})

test('options go in, and the last progress comes out', async () => {
  behind.remove = async (name, { ifVersion, onProgress }) => {
    for (let doneBytes = 0; doneBytes <= 10_000; doneBytes++) onProgress({ doneBytes })
    return { name, version: ifVersion + 1 }
  }
  const seen = []
  const result = await store.remove('a', {
    ifVersion: 4,
    onProgress: ({ doneBytes }) => seen.push(doneBytes),
  })
  expect(result).toEqual({ name: 'a', version: 5 })
  expect(seen.at(-1)).toBe(10_000)
})

test('progress comes while the call runs, and a listener that throws ends that call alone', async () => {
  let signal
  behind.scrub = (options) => {
    ;({ signal } = options)
    return new Promise(() => options.onProgress({ doneBytes: 1 }))
  }
  const onProgress = ({ doneBytes }) => {
    throw new Error(`saw ${doneBytes}`)
  }
  await expect(store.scrub({ onProgress })).rejects.toThrow('saw 1')
  await eventually(() => expect(signal.aborted).toBe(true))
  behind.status = async () => ({ canRead: true })
  expect(await store.status()).toEqual({ canRead: true })
})

test('a listing may be far larger than a frame', async () => {
  const names = Array.from({ length: 20_000 }, (_, index) => `${'名'.repeat(50)}/${index}`)
  behind.list = async function* (folder = 'the default') {
    expect(folder).toBe('the default')
    for (const name of names) yield { name }
  }
  const listed = []
  for await (const { name } of store.list()) listed.push(name)
  expect(listed).toEqual(names)
})

test('each end refuses the other without its token', async () => {
  for (const token of ['clientToken', 'daemonToken']) {
    await expect(connectToDaemon({ ...endpoint(), [token]: 'wrong' })).rejects.toThrow(/does not belong/)
  }
})

test('a call without the token never reaches the store', async () => {
  behind.status = vi.fn()
  const call = { type: 'call', id: 0, part: 'store', method: 'status', args: [], options: {} }
  const socket = connect(endpoint().socket)
  socket.write(
    Buffer.concat([frameHead({ type: 'hello', version: 1, token: 'wrong' }, 0), frameHead(call, 0)]),
  )
  expect(String(await drain(socket))).toMatch(/does not belong/)
  expect(behind.status).not.toHaveBeenCalled()
})

test.each([
  [undefined, /older than this command; restart it/],
  [99, /newer than this command; use the newer/],
])('a node of control version %s is explained', async (version, message) => {
  const socket = `${endpoint().socket.slice(0, -1)}_`
  const welcome = frameHead({ type: 'welcome', token: endpoint().daemonToken, version }, 0)
  const server = createServer((client) => client.resume().write(welcome))
  await once(server.listen(socket), 'listening')
  onTestFinished(() => void server.close())
  await expect(connectToDaemon({ ...endpoint(), socket })).rejects.toThrow(message)
})

test.each([
  ['store', 'constructor'],
  ['store', 'newer'],
  ['newer', 'status'],
  ['listen', 'toString'],
])('%s.%s is not in the table, so its caller is told to restart the node', async (part, method) => {
  const channel = await connectToDaemon(endpoint())
  onTestFinished(() => channel.close())
  await channel.send({ type: 'call', id: 0, part, method, args: [], options: {} })
  expect((await channel.expect('result')).error.message).toMatch(/too old.*restart/)
})

test.each([
  ['an oversized frame', Buffer.alloc(8, 0xff)],
  ['a frame that is not JSON', Buffer.from('\0\0\0\x01\0\0\0\0{')],
  ['a stream before the handshake', frameHead({ type: 'open', id: 0, stream: 0 }, 0)],
])('%s ends its connection and no other', async (_, bytes) => {
  const socket = connect(endpoint().socket).resume()
  socket.write(bytes)
  await once(socket, 'close')
  behind.status = async () => ({ canRead: true })
  expect(await store.status()).toEqual({ canRead: true })
})

test('frames are read wherever the socket cuts them', () => {
  const message = { type: 'chunk', id: 0, stream: 1 } as const
  const frame = Buffer.concat([frameHead(message, 3), Buffer.from('abc')])
  const wire = Buffer.concat([frame, frame])
  for (let size = 1; size <= wire.length; size++) {
    const reader = new FrameReader()
    const frames = []
    for (let at = 0; at < wire.length; at += size) frames.push(...reader.read(wire.subarray(at, at + size)))
    expect(frames).toEqual(Array(2).fill({ message, bytes: Buffer.from('abc') }))
  }
})
