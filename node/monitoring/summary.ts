import type { CodeParameters, MemberStatus, StoreStatus, Survey } from '../../protocol/api.ts'

const MAX_NAMED_SPLITS = 5
const SECONDS_IN = { day: 86_400, hour: 3600, minute: 60 } as const

/** `tight` works, with nothing to spare. `idle` is neither good nor bad. */
export type Tone = 'good' | 'tight' | 'bad' | 'idle'

export interface Verdict {
  can: boolean
  tone: Tone
  /** How many peers may leave, or must come. */
  margin: string
  quorum: string
  here: number
  needed: number
  seats: number
}

export interface MemberRow {
  name: string
  /** Its role, or `spare`. */
  kind: string
  state: 'up' | 'away' | 'doubted' | 'rebuilding' | 'revoked'
  tone: Tone
  detail: string
  isFull: boolean
  runsTwice: boolean
}

/** A fraction in words. `done` runs from 0 to 1. */
interface Portion {
  text: string
  done?: number
}

export interface Answers {
  headline: string
  code: string
  read: Verdict
  write: Verdict
  peers: MemberRow[]
  others: MemberRow[]
  reshape?: Portion
  scrub: { text: string; tone: Tone }
  secrecy?: Portion
}

/** A store's state in words: the same for the dashboard, `status` and `doctor`. */
export function answersTo(status: StoreStatus, survey?: Survey): Answers {
  const { code, margin, reshaping } = status
  return {
    headline: headline(status),
    code: codeText(code),
    read: answer(status, status.canRead, margin.read, code.r),
    write: unlessFull(status, answer(status, status.canWrite, margin.write, Math.max(code.r, code.w))),
    peers: status.peers.map(memberRow),
    others: status.clients.map(memberRow),
    reshape: reshaping && reshape(reshaping.from, code, survey),
    scrub: scrub(status),
    secrecy: survey && secrecy(code, survey),
  }
}

export function onlyHolds(status: StoreStatus): boolean {
  return selfOf(status)?.role === 'storage'
}

export function isRevoked(status: StoreStatus): boolean {
  return selfOf(status)?.revoked === true
}

function selfOf({ self, peers, clients }: StoreStatus): MemberStatus | undefined {
  return [...peers, ...clients].find(({ name }) => name === self)
}

function headline(status: StoreStatus): string {
  const { missing, canRead, canWrite, margin } = status
  if (isRevoked(status)) return 'This node is no longer a member'
  if (selfOf(status)?.runsTwice)
    return `Another machine is running as ${status.self} too; stop one of the two`
  if (missing > 0) return `The store is waiting for ${morePeers(missing)} to join`
  if (onlyHolds(status)) return 'This node holds symbols for the others'
  if (!canRead) return 'You cannot read or write for now'
  if (!canWrite) return 'You can read, but not write for now'
  if (lacksRoom(status)) return 'You can read and delete, but too many disks are full to store more'
  return margin.write > 0 ? 'You can read and write' : 'You can read and write, with no peer to spare'
}

function answer(status: StoreStatus, can: boolean, spare: number, needed: number): Verdict {
  const { missing, reshaping, peers, code } = status
  const here = peers.filter((peer) => memberRow(peer).state === 'up').length
  const margin = () => {
    if (isRevoked(status)) return 'this node was revoked'
    if (missing > 0) return `${morePeers(missing)} must join`
    if (onlyHolds(status)) return 'this node only holds symbols'
    if (spare < 0) return `${morePeers(-spare)} must come back`
    if (!can) return 'this node is leaving the store'
    return spare === 0 ? 'no more peers may leave' : `${morePeers(spare)} may leave`
  }
  const need =
    missing > 0 ? `all ${code.n} to begin` : `${needed}${reshaping ? ', and the old quorum too' : ''}`
  return {
    can,
    tone: can ? (spare > 0 ? 'good' : 'tight') : missing > 0 || onlyHolds(status) ? 'idle' : 'bad',
    margin: margin(),
    quorum: `${here} of ${code.n} peers here; needs ${need}`,
    here,
    needed: missing > 0 ? code.n : needed,
    seats: code.n,
  }
}

function fullPeers({ peers }: StoreStatus): MemberStatus[] {
  return peers.filter(({ full }) => full)
}

/** A full peer still votes, but new content needs w peers that have room. */
function lacksRoom(status: StoreStatus): boolean {
  const roomy = status.peers.filter((peer) => memberRow(peer).state === 'up' && !peer.full && !peer.leaving)
  return status.canWrite && fullPeers(status).length > 0 && roomy.length < status.code.w
}

function unlessFull(status: StoreStatus, write: Verdict): Verdict {
  if (!lacksRoom(status)) return write
  const names = fullPeers(status).map(({ name }) => name)
  const margin = `the disk is full on ${names.join(', ')}, so only deleting works`
  return { ...write, can: false, tone: 'bad', margin }
}

function memberRow(member: MemberStatus) {
  const { name, role, slot, reachable, rebuilding, doubted, revoked, leaving, lastSeen } = member
  const { full: isFull = false, runsTwice = false } = member
  const kind = slot === undefined && role !== 'client' && !leaving && !revoked ? 'spare' : role
  const as = (state: MemberRow['state'], tone: Tone, detail = ''): MemberRow => {
    const details = [
      runsTwice && 'it runs on two machines at once',
      isFull && 'its disk is full',
      detail,
      leaving && 'leaving the store',
    ]
    const facts = { name, kind, state, isFull, runsTwice }
    return { ...facts, tone: isFull || runsTwice ? 'bad' : tone, detail: details.filter(Boolean).join('; ') }
  }
  if (revoked) return as('revoked', 'bad', slot === undefined ? '' : 'its slot waits for a replacement')
  if (doubted)
    return as('doubted', 'tight', 'its home was copied or moved; does not count until other peers clear it')
  if (rebuilding) return as('rebuilding', 'tight', 'does not count until rebuilt')
  if (member.provisional)
    return as(
      'up',
      'tight',
      'its home was copied or moved; no part in changes of the fleet until more peers are up',
    )
  if (reachable) return as('up', 'good')
  return as('away', 'idle', lastSeen ? `last seen ${ago(lastSeen)}` : 'not seen since this node started')
}

function reshape(from: CodeParameters, to: CodeParameters, survey?: Survey): Portion {
  const text = `from ${codeText(from)} to ${codeText(to)}`
  if (!survey?.bytes) return { text }
  const done = 1 - survey.unswitchedBytes / survey.bytes
  return { text: `${text}; ${percent(done)} switched`, done }
}

function scrub({ lastScrub }: StoreStatus): Answers['scrub'] {
  if (!lastScrub) return { text: 'none yet on this node', tone: 'idle' }
  const { peers, unreadable, splits = [], healthy } = lastScrub.report
  const named = (label: string, some: { name: string }[]) =>
    some.length === 0 ? [] : [`${label} ${some.map(({ name }) => name).join(', ')}`]
  const hadDamage = peers.filter(
    (peer) => peer.rolledBack || peer.corruptSymbols + peer.missingSymbols + peer.corruptRecords > 0,
  )
  const unchecked = peers.filter(({ reachable }) => !reachable)
  const stillDamaged = peers.filter(({ damaged }) => damaged)
  const repaired = hadDamage.filter(({ damaged }) => !damaged)
  const findings = [
    ...(healthy && hadDamage.length + splits.length === 0 ? ['no damage'] : []),
    ...named('damage on', stillDamaged),
    ...named('repaired', repaired),
    ...(unreadable.length > 0 ? [`${unreadable.length} unreadable`] : []),
    ...named('two histories of', splits.filter(({ mended }) => !mended).slice(0, MAX_NAMED_SPLITS)),
    ...named('kept both histories of', splits.filter(({ mended }) => mended).slice(0, MAX_NAMED_SPLITS)),
    ...named('could not check', unchecked),
  ]
  const tone = !healthy ? 'bad' : unchecked.length + splits.length > 0 ? 'tight' : 'good'
  return { text: `${findings.join('; ')} (${ago(lastScrub.finished)})`, tone }
}

function secrecy({ w, n }: CodeParameters, { bytes, secretBytes }: Survey): Portion {
  if (bytes === 0) return { text: 'nothing is stored yet' }
  if (n === w) return { text: 'all is encrypted; with w = n, the code adds no secrecy of its own' }
  const done = secretBytes / bytes
  const thieves = n - w === 1 ? 'any one peer' : `any ${n - w} peers`
  const advice = done < 1 ? '; "rwmesh refresh" adds the rest, and ends its history' : ''
  return {
    text: `all is encrypted, and ${percent(done)} is unconditionally secret from ${thieves}${advice}`,
    done,
  }
}

function codeText({ k, r, w, n }: CodeParameters): string {
  return `(${k}, ${r}, ${w}, ${n})`
}

function morePeers(count: number): string {
  return `${count} more ${count === 1 ? 'peer' : 'peers'}`
}

/** Rounded down, so that 100% means all. */
function percent(share: number): string {
  return `${Math.floor(share * 100)}%`
}

function ago(iso: string): string {
  const seconds = (Date.now() - Date.parse(iso)) / 1000
  for (const [unit, length] of Object.entries(SECONDS_IN)) {
    const count = Math.floor(seconds / length)
    if (count >= 1) return `${count} ${unit}${count === 1 ? '' : 's'} ago`
  }
  return 'just now'
}
