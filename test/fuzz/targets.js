import assert from 'node:assert/strict'
import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import fc from 'fast-check'
import { readManifest } from '../../dist/node/disk/manifest.js'
import { silentLog, systemRandom } from '../../dist/node/os/system.js'
import { Frames, framed } from '../../dist/node/transport/frames.js'
import { checkConfiguration } from '../../dist/protocol/configuration.js'
import { MAX_FRAME_BYTES } from '../../dist/protocol/limits.js'
import { unusedRecord } from '../../dist/protocol/records.js'
import { Request, Response } from '../../dist/protocol/schema/index.js'
import { Keyring } from '../../dist/protocol/sealing/keyring.js'
import { Table } from '../../dist/protocol/tables/tables.js'
import { SCRIPT } from '../crash/script.js'
import { openSolo, SOLO, sourceOf } from '../crash/solo.js'
import { byteMutations, fieldMutations, mutateBytes, mutateFields } from './mutations.js'

const anyOf = (items) => fc.nat(items.length - 1)
const attempt = (work) => {
  try {
    return work()
  } catch {
    return undefined
  }
}

/** Runs every target on input derived from a real store's. Throws with the seed and the shrunk input. */
export async function fuzz({ seed, numRuns }, onTarget = () => {}) {
  const root = await mkdtemp(join(tmpdir(), 'rwmesh-fuzz-'))
  const internalErrors = []
  const solo = await openSolo(join(root, 'solo'), {
    log: { ...silentLog, error: (fields) => internalErrors.push(fields) },
  })
  try {
    const requests = await recordRequests(solo)
    const targets = {
      'wire frames': frames(),
      'sealed records': sealedRecords(),
      'disk rows': rows(solo.disk),
      'disk manifest': await manifest(root),
      configuration: configuration(),
      'wire request bytes': wire(solo, internalErrors, requests, byteMutations, (request, how) =>
        mutateBytes(Request.encode(request), how),
      ),
      'wire request fields': wire(solo, internalErrors, requests, fieldMutations, (request, how) =>
        Request.encode(mutateFields(request, how)),
      ),
    }
    for (const [name, property] of Object.entries(targets)) {
      await fc.assert(property, { seed, numRuns })
      onTarget(name)
    }
    // A mutated mark may have cost the peer its vote.
    const { runId } = (await solo.member.handle('solo', { storeId: SOLO.storeId, term: 1, ping: {} })).ping
    await solo.member.handle('solo', {
      storeId: SOLO.storeId,
      term: 1,
      reinstate: { runId, generation: 0, done: true },
    })
    await solo.store.put('afterwards', sourceOf(Buffer.from('still serving')))
    return String(Buffer.from(await (await solo.store.get('afterwards')).bytes()))
  } finally {
    await solo.close()
    await rm(root, { recursive: true, force: true })
  }
}

async function recordRequests({ member, store }) {
  const requests = []
  const handle = member.handle.bind(member)
  member.handle = (sender, request) => {
    requests.push(Request.decode(Request.encode({ ...request, mark: undefined })))
    return handle(sender, request)
  }
  for (const { run } of SCRIPT) await run(store)
  await store.history('a')
  await store.scrub()
  member.handle = handle

  // The kinds that a healthy store never sends.
  const { record } = requests.findLast(({ symbol }) => symbol).symbol
  const { objectId, bodyId, writeId } = record
  const { runId } = (await handle('solo', { storeId: SOLO.storeId, term: 1, ping: {} })).ping
  const rare = [
    { repair: { record, extents: [{ offset: 0, bytes: new Uint8Array(4) }] } },
    { claim: { orphan: { objectId, bodyId, moves: 0 }, owner: record } },
    { reinstate: { runId, generation: 1, object: { objectId, state: { committed: record } }, done: true } },
    { hold: { objectId, holder: writeId, writeId } },
    { abandon: { objectId, holder: writeId, writeId } },
    { checkpoint: { writeId, attempt: '' } },
    { resume: { base: record, writeId, attempt: bodyId, from: { attempt: '', sequence: 1 }, endOffset: 8 } },
    { discard: { writeId, attempt: '' } },
    { list: { afterObjectId: '', pageBytes: 1 } },
    { move: { objectId, moves: 0 } },
    { fence: { generation: 1 } },
    { chores: {} },
    {
      putParcel: {
        id: bodyId,
        label: { recipients: ['solo'], size: 8, headBytes: 4 },
        offset: 0,
        bytes: new Uint8Array(8),
      },
    },
    { getParcel: { id: bodyId, offset: 2, length: 4 } },
    { listParcels: { after: '', pageBytes: 1 } },
    { releaseParcels: { taken: [bodyId], stored: [bodyId], dropped: [writeId] } },
    { card: { owner: 'solo', card: new Uint8Array(8) } },
    {
      readSmall: {
        reads: [
          { bodyId, length: 512 },
          { bodyId: writeId, length: 1 },
        ],
      },
    },
    {
      bundle: {
        parts: requests.filter(({ prepare, accept, commit }) => prepare ?? accept ?? commit).slice(-3),
      },
    },
    { feed: { cursor: `${runId}/1/${objectId}`, watch: true } },
    {
      configure: {
        offered: [{ json: JSON.stringify({ ...SOLO, epoch: 2 }), signerId: 'solo' }],
        afterEpoch: 1,
      },
    },
    { join: { secret: new Uint8Array(16), name: 'newcomer' } },
    { stage: { ...requests.find(({ stage }) => stage).stage, base: unusedRecord(writeId) } },
    { stage: { ...requests.findLast(({ stage }) => stage?.kind === 'UPDATE').stage, base: record, bodyId } },
  ]
  return [
    ...requests,
    ...Array(5)
      .fill(rare)
      .flat()
      .map((request) => ({ id: 1, storeId: SOLO.storeId, term: 1, ...request })),
  ]
}

/** Whatever decodes is answered or refused, within the frame limit, and trips over nothing on the way. */
function wire({ member }, internalErrors, requests, mutations, mutate) {
  return fc.asyncProperty(anyOf(requests), mutations, async (index, how) => {
    const request = attempt(() => Request.decode(mutate(requests[index], how)))
    if (!request) return
    const response = Response.encode(await member.handle('solo', request))
    assert.ok(response.length <= MAX_FRAME_BYTES)
    assert.deepEqual(internalErrors.splice(0), [])
  })
}

/** Frames come out as they went in, however the bytes are split; a length over the limit ends the stream. */
function frames() {
  const payloads = fc.array(fc.uint8Array({ maxLength: 40 }))
  const tooLong = fc.integer({ min: MAX_FRAME_BYTES + 1, max: 2 ** 32 - 1 })
  return fc.property(payloads, tooLong, fc.integer({ min: 1, max: 50 }), (sent, length, pieceBytes) => {
    const stream = Object.assign(new EventTarget(), { status: 'open', abort() {} })
    const heard = []
    const listener = { onFrame: (frame) => heard.push([...frame]), onEnd: () => heard.push('end') }
    new Frames(stream, { bytesSent: 0, bytesReceived: 0 }, listener)
    const header = Buffer.alloc(8)
    header.writeUInt32BE(length)
    const bytes = Buffer.concat([...sent.map((frame) => framed(frame).subarray()), header])
    for (let at = 0; at < bytes.length; at += pieceBytes) {
      stream.dispatchEvent(Object.assign(new Event('message'), { data: bytes.subarray(at, at + pieceBytes) }))
    }
    assert.deepEqual(heard, [...sent.map((frame) => [...frame]), 'end'])
  })
}

/** Metadata survives sealing, and any change to the sealed bytes is reported as damage. */
function sealedRecords() {
  const keyring = new Keyring([new Uint8Array(32)], systemRandom)
  const metadata = fc.record({
    name: fc.string({ unit: 'grapheme' }),
    size: fc.maxSafeNat(),
    modifiedMs: fc.nat(),
  })
  return fc.property(metadata, byteMutations, (fields, how) => {
    const record = keyring.seal(unusedRecord(keyring.objectId(fields.name)), fields)
    const { name, size, modifiedMs } = keyring.open(record)
    assert.deepEqual({ name, size, modifiedMs }, { ...fields })
    const sealed = mutateBytes(record.sealed, how)
    if (!sealed.equals(record.sealed))
      assert.throws(() => keyring.open({ ...record, sealed }), { name: 'DamagedError' })
  })
}

/** A changed row is refused before it reaches a decoder. */
function rows(disk) {
  const stored = disk.keys('', '', 10_000).map((key) => ({ key, value: Buffer.from(disk.get(key)) }))
  const read = (key, value) => new Table({ get: () => value }, '', { decode: () => 'decoded' }).get(key)
  return fc.property(anyOf(stored), byteMutations, (index, how) => {
    const { key, value } = stored[index]
    const changed = mutateBytes(value, how)
    assert.equal(read(key, value), 'decoded')
    if (!changed.equals(value)) assert.throws(() => read(key, changed), { reason: 'DAMAGED' })
  })
}

/** A changed manifest reads as it was, as absent, or as a newer format. */
async function manifest(root) {
  const original = await readFile(join(root, 'solo', 'manifest.json'))
  const expected = await readManifest(join(root, 'solo'))
  const directory = join(root, 'manifest')
  await mkdir(directory)
  return fc.asyncProperty(byteMutations, async (how) => {
    await writeFile(join(directory, 'manifest.json'), mutateBytes(original, how))
    const read = await readManifest(directory).catch((error) => assert.equal(error.name, 'FormatError'))
    if (read !== undefined) assert.deepEqual(read, expected)
  })
}

function configuration() {
  return fc.property(fieldMutations, (how) => {
    try {
      checkConfiguration(JSON.parse(JSON.stringify(mutateFields(SOLO, how))))
    } catch (error) {
      assert.match(error.name, /^(Format|InvalidInput|InvalidCode)Error$/)
    }
  })
}
