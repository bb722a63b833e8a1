// Breaks each safety rule of parcels in turn, and checks that a test notices. Build first.
// `node test/parcels/mutants.js [TEXT]` takes only the rules that contain TEXT.
import { startVitest } from 'vitest/node'

const [HOLDER, HELD, ENVELOPE] = ['holder', 'held-parcels', 'envelope'].map(
  (name) => `protocol/parcels/${name}`,
)
const own = (name) => `direct/parcels/${name}`

/** The rule, the file, the text and what replaces it, and the suite and a part of the title of the test that notices. */
// biome-ignore format: one mutant on each line
const MUTANTS = [
  ['only recipients fetch', HOLDER, 'parcel.label.recipients.includes(memberId)', 'true', 'holder', 'only for its sender'],
  ['only the sender writes', HOLDER, 'parcel?.sender !== senderId', '!parcel', 'holder', 'only for its sender'],
  ['a storage member is no recipient', HOLDER, "role !== 'storage'", 'true', 'holder', 'only for its sender'],
  ['an id is no path', HOLDER, '!isId(id) ||', '', 'holder', 'malformed'],
  ['a piece lies within its parcel', HOLDER, 'offset + bytes.length > parcel.label.size', 'false', 'holder', 'malformed'],
  ['only whole parcels are shown', HOLDER, 'isWhole(parcel) && parcel.label', 'parcel.label', 'holder', 'in any order'],
  ['received bytes stay', HELD, 'Math.max(offset, parcel.receivedBytes)', 'offset', 'holder', 'in any order'],
  ['bytes are flushed before they count', HELD, 'await disk.flush(parcelFileOf(id))', 'await Promise.resolve()', 'holder', 'in any order'],
  ['content stays until all have taken it', HOLDER, 'recipients.every((id) => takenBy', 'recipients.some((id) => takenBy', 'holder', 'once all have taken'],
  ['parcels expire', HOLDER, '> keptMs', '> Infinity', 'holder', 'once all have taken'],
  ['bytes are bounded', HELD, 'bytes > limit.bytes', 'false', 'holder', 'are bounded'],
  ['counts are bounded', HELD, 'held.length >= limit.count', 'false', 'holder', 'are bounded'],
  ['a parcel leaves room', HELD, '+ SPARE_ROOM_BYTES', '', 'holder', 'gives way'],
  ['parcels go before history', 'protocol/peer/peer', 'init.parcels?.().bytes ?? 0', '0', 'holder', 'gives way'],
  ["a revoked member's parcels go", HOLDER, '!members.has(parcel.sender) ||', '', 'holder', 'revoked'],
  ['a holder keeps the newer card', 'protocol/parcels/held-cards', 'serial <= (this.#serials.get(owner) ?? 0)', 'false', 'holder', 'old one'],
  ['a file goes before its row', HELD, 'await disk.remove(parcelFileOf(id));', 'await disk.commit([tables.parcels.remove(id)]); await disk.remove(parcelFileOf(id));', 'exchange', 'any step'],
  ['envelopes are signed', ENVELOPE, 'await identity.verify(', 'await (() => true)(', 'sealing', 'is bound'],
  ['a signature names the store', ENVELOPE, '{storeId}/`', '{0}/`', 'sealing', 'is bound'],
  ['a sealed key names its sender', ENVELOPE, '{sender}/', '{0}/', 'sealing', 'is bound'],
  ['patterns are bounded', 'rules/described-rules', '<= MAX_WILDCARDS', '<= 99', 'sealing', 'within the bounds'],
  ['a head is of its own parcel', own('format'), 'envelope?.id !== id', '!envelope', 'exchange', 'shown under'],
  ['content has the signed hash', own('parcel-reader'), 'hasher.digest().hash !== packed.hash', 'false', 'exchange', 'has the key'],
  ['a damaged parcel is dropped', own('parcel-reader'), 'view.reject(sighted)', '', 'exchange', 'a bit of its body'],
  ['an old parcel is ignored', own('holder-view'), '<= KEEP_PARCEL_MS', '<= Infinity', 'exchange', 'after its time'],
  ["a revoked member's parcel is ignored", own('receiver'), 'senders.get(parcel.sender)', '{ id: parcel.sender }', 'exchange', 'after its time'],
  ["a member's rules count", own('cards'), '!leavesOut(', '!(() => false)(', 'exchange', 'just the members'],
  ['a serial rises whatever the clock says', own('cards'), 'this.serialOf(ownId) + 1', '1', 'exchange', 'just the members'],
  ['no parcel with a quorum', 'member/neighbourhood', 'this.init.presence.hasWriteQuorum', 'false', 'exchange', 'with a quorum'],
  ['a receipt stops a second upload', own('needs'), 'listed.takenBy.includes(id)', 'false', 'exchange', 'sent twice'],
  ['a changing file waits', own('sender'), 'this.#pauses.untilMs(view.member.id, offer)', '0', 'exchange', 'keeps changing'],
  ['a rename waits for a holder that refuses it', own('sender'), '[...refusing, ', '[', 'exchange', 'that refuses'],
  ['a rename travels whole', own('batches'), 'attached.has(edit) ||', '', 'exchange', 'in a rename'],
]

const survivors = []
for (const [rule, file, text, replacement, suite, title] of MUTANTS) {
  if (!rule.includes(process.argv[2] ?? '')) continue
  let isApplied = false
  const mutate = {
    name: 'mutate',
    enforce: 'pre',
    transform(code, id) {
      if (!id.replace(/\.[jt]s$/, '').endsWith(file) || !code.includes(text)) return undefined
      isApplied = true
      return code.replace(text, () => replacement)
    },
  }
  const options = {
    config: false,
    watch: false,
    reporters: [{}],
    testNamePattern: title,
    testTimeout: 60_000,
  }
  const vitest = await startVitest('test', [`test/parcels/${suite}.test.ts`], options, { plugins: [mutate] })
  const tests = vitest.state.getTestModules().flatMap((module) => [...module.children.allTests('failed')])
  await vitest.close()
  const verdict = !isApplied ? 'NOT APPLIED' : tests.length > 0 ? 'noticed' : 'SURVIVED'
  console.log(`${verdict}: ${rule}`)
  if (verdict !== 'noticed') survivors.push(rule)
}
process.exitCode = survivors.length > 0 ? 1 : 0
