// These savings reach into libp2p, so a new version of it could quietly undo them.
import '../../node/os/shim.ts'
import { randomBytes } from 'node:crypto'
import { subscribe } from 'node:diagnostics_channel'
import { noise } from '@chainsafe/libp2p-noise'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { createLibp2p } from 'libp2p'
import { expect, onTestFinished, test, vi } from 'vitest'
import { Frames, PROTOCOL } from '../../node/transport/frames.ts'
import { secureLink } from '../../node/transport/secure-link.ts'
import { MAX_FRAME_BYTES } from '../../protocol/limits.ts'

let accepted
subscribe('net.server.socket', ({ socket }) => {
  accepted = socket
})

/** A function that has a frame echoed, by an end that has `far` for its link. */
async function echoLink(far, echo = echoFrames) {
  const listen = ['/ip4/127.0.0.1/tcp/0']
  const nodes = await Promise.all(
    [secureLink(), far].map((link) => createLibp2p({ ...link, addresses: { listen } })),
  )
  onTestFinished(() => Promise.all(nodes.map((node) => node.stop())))
  await nodes[1].handle(PROTOCOL, echo)
  let answered
  const stream = await nodes[0].dialProtocol(nodes[1].getMultiaddrs(), PROTOCOL)
  const frames = framesOn(stream, (frame) => answered(frame))
  return (frame) =>
    new Promise((resolve) => {
      answered = resolve
      frames.send(frame)
    })
}

function framesOn(stream, onFrame) {
  return new Frames(stream, { bytesSent: 0, bytesReceived: 0 }, { onFrame, onEnd: () => {} })
}

function echoFrames(stream) {
  const frames = framesOn(stream, (frame) => frames.send(frame))
}

test('a small answer is one write, with no window update beside it', async () => {
  const ask = await echoLink(secureLink())
  await ask(randomBytes(2000))
  const writes = vi.spyOn(accepted, '_writeGeneric')
  for (let count = 0; count < 100; count++) await ask(randomBytes(2000))
  expect(writes.mock.calls.length).toBeGreaterThanOrEqual(100)
  expect(writes.mock.calls.length).toBeLessThan(120)
})

test('Noise receives without its own decoder, which throws an error at the end of every read', async () => {
  const ask = await echoLink(secureLink())
  await ask(randomBytes(2000))
  const errors = vi.spyOn(globalThis, 'RangeError')
  onTestFinished(() => errors.mockRestore())
  for (let count = 0; count < 10; count++) await ask(randomBytes(2000))
  expect(errors).not.toHaveBeenCalled()
})

test('frames of any size keep flowing to and from libp2p as it comes', async () => {
  const stock = { transports: [tcp()], connectionEncrypters: [noise()], streamMuxers: [yamux()] }
  const ask = await echoLink(stock, (stream) =>
    stream.addEventListener('message', ({ data }) => stream.send(data)),
  )
  for (const size of [1, 65_531, 1, 65_532, 262_140, MAX_FRAME_BYTES, 60_000, MAX_FRAME_BYTES]) {
    const frame = randomBytes(size)
    for (let count = 0; count < 3; count++) expect(frame.equals(await ask(frame))).toBe(true)
  }
})
