import { shapeOf } from '../configuration.ts'
import type { Environment, Identity, RowChange } from '../environment.ts'
import { exists, isConfigurationId } from '../records.ts'
import type { Incarnations } from '../rpc/incarnations.ts'
import {
  type Mark,
  type ObjectRecord,
  type Part,
  type PartReply,
  RecordState,
  RefusalReason,
  UploadKind,
} from '../schema/index.ts'
import { openShare } from '../sealing/shares.ts'
import { defined } from '../support/defined.ts'
import { Locks } from '../support/locks.ts'
import { ignore } from '../support/waiting.ts'
import type { Tables } from '../tables/tables.ts'
import { type Answer, type Kind, type NeighbourKind, PART_KINDS, type Question } from '../wire/messages.ts'
import { Refusal } from '../wire/refusal.ts'
import { Acceptor, moveKey } from './acceptor.ts'
import { Expiry } from './expiry.ts'
import { Feed } from './feed.ts'
import { DeltaFolder } from './folding.ts'
import { Leases } from './leases.ts'
import { claim, listOrphans } from './orphans.ts'
import { historyPage, listPage } from './pages.ts'
import { Reinstatement, type Reminder } from './reinstatement.ts'
import { RoomMaker } from './room.ts'
import { StagedWrites } from './staged.ts'
import { ownHolding, type Place, type Storage } from './storage.ts'
import { readSmallSymbols, readSymbol, repairSymbol } from './symbols.ts'
import { Uploads } from './uploads.ts'
import {
  insist,
  optionalId,
  validBallot,
  validCount,
  validExtents,
  validId,
  validLength,
  validRanges,
  validRecord,
  validSmallReads,
} from './validation.ts'
import { VoteState } from './vote-state.ts'

export type PeerKind = Exclude<Kind, 'hello' | 'nudge' | 'enrol' | 'configure' | 'join' | NeighbourKind>
type Handlers = { [K in PeerKind]: (question: Question<K>) => Answer<K> | Promise<Answer<K>> }

interface PeerInit extends Omit<Environment, 'network'> {
  place: Place
  identity: Identity
  tables: Tables
  historyMs: number
  incarnations?: Incarnations
  /** What the member holds for others on the same disk. It goes before any history does. */
  parcels?: () => { readonly bytes: number; giveWay(): Promise<boolean> }
  /** Called when the peer has learnt of a commit. */
  onCommit?: () => void
}

/** What a node finds out about its disk from outside the rows. */
export interface DiskEvidence {
  /** The last one that the peer is known to have reached. */
  mark?: Mark
  mayBeCopy: boolean
}

/** A peer that has no vote refuses these, because the asker relies on it to remember all that it was told. */
const VOTES = new Set<PeerKind>(['read', 'prepare', 'accept', 'list', 'feed', 'history', 'move', 'fence'])

/** The holder of one slot, or a spare that waits for one. It answers coordinators, and never asks anything itself. */
export class Peer {
  readonly #identity: Identity
  readonly #storage: Storage
  readonly #acceptor: Acceptor
  readonly #feed: Feed
  readonly #leases: Leases
  readonly #room: RoomMaker
  readonly #parcelBytes: () => number
  readonly #uploads: Uploads
  readonly #deltaFolder: DeltaFolder
  readonly #staged: StagedWrites
  readonly #expiry: Expiry
  readonly #reinstatement: Reinstatement
  #share: { keyEpoch: number; opened: Promise<Uint8Array> } | undefined

  constructor(init: PeerInit) {
    const { place, identity, historyMs, tables, disk, clock, random, log, onCommit } = init
    const { blockBytes } = place.configuration
    const voteState = new VoteState(disk, tables, random)
    this.#identity = identity
    this.#storage = { place, blockBytes, disk, tables, voteState, clock, log, bodyLocks: new Locks() }
    this.#feed = new Feed(voteState.runId, tables)
    this.#acceptor = new Acceptor(this.#storage, (objectId, isCommit) => {
      this.#feed.note(objectId, isCommit)
      if (isCommit) onCommit?.()
    })
    this.#leases = new Leases(clock)
    this.#parcelBytes = () => init.parcels?.().bytes ?? 0
    this.#room = new RoomMaker(disk, {
      dropLeftovers: () => this.#staged.review(true),
      freeOldest: () => (this.#parcelBytes() > 0 && init.parcels?.().giveWay()) || this.#expiry.freeOldest(),
      historyBytes: () => this.#expiry.dropGarbage().then(() => this.#expiry.measure() + this.#parcelBytes()),
    })
    this.#uploads = new Uploads(this.#storage, this.#room)
    this.#deltaFolder = new DeltaFolder(this.#storage)
    this.#staged = new StagedWrites(this.#storage, this.#uploads, this.#deltaFolder)
    this.#expiry = new Expiry(this.#storage, historyMs)
    this.#reinstatement = new Reinstatement(this.#storage, this.#acceptor, this.#staged, init.incarnations)
  }

  get runId(): string {
    return this.#storage.voteState.runId
  }

  get mark(): Mark | undefined {
    return this.#storage.voteState.mark
  }

  async answer<K extends PeerKind>(kind: K, question: Question<K>, reminder?: Reminder): Promise<Answer<K>> {
    const reminding = reminder && this.#reinstatement.remind(reminder)
    if (reminding) await reminding
    if (VOTES.has(kind))
      this.#storage.voteState.requireVote('asWitness' in question && question.asWitness === true)
    if (this.#storage.voteState.isProvisional && isConfigurationVote(kind, question))
      throw new Refusal(
        RefusalReason.REBUILDING,
        'its home was copied, and more peers must clear it; if they are gone, run "rwmesh scrub --repair --force"',
      )
    return this.#handlers[kind](question)
  }

  get lacksVote(): boolean {
    return this.#storage.voteState.standing !== 'voting'
  }

  /** Stops voting at once if its disk may be a copy, or is behind its own last mark. Resolves when that is durable. */
  async checkDisk({ mark, mayBeCopy }: DiskEvidence): Promise<void> {
    const { voteState, log } = this.#storage
    if (mayBeCopy)
      log.warn({}, 'the files of this peer may be a copy, so it does not vote until it is cleared')
    await Promise.all([mayBeCopy && voteState.doubt(), this.#reinstatement.remind({ mark })])
  }

  /** Takes effect at once, and resolves when that is durable. */
  stopVoting(): Promise<void> {
    return this.#storage.voteState.stopVoting(() => [])
  }

  /**
   * Stores a new configuration. A peer that takes over another's slot must be rebuilt before it votes. A spare that gets a
   * new slot had no symbols, so even if it was wiped, a clearing is enough. That finds out if it once had some.
   */
  adopt(row: RowChange, seat: 'taken over' | 'new' | 'as before'): Promise<void> {
    const { voteState } = this.#storage
    if (seat === 'taken over') return voteState.stopVoting(() => [row])
    return seat === 'new' && this.lacksVote ? voteState.settleForDoubt([row]) : voteState.commit([row])
  }

  isFull(): Promise<boolean> {
    return this.#room.isFull()
  }

  /** Does a bounded part of the local upkeep, and returns whether there may be more. */
  async tidy(): Promise<boolean> {
    this.#deltaFolder.resume()
    if (await this.isFull()) return this.#room.makeSome()
    await this.#staged.review(false)
    return this.#expiry.free()
  }

  stop(): Promise<void> {
    return this.#deltaFolder.stop()
  }

  readonly #handlers: Handlers = {
    ping: () => this.#reinstatement.ping(),

    share: async () => {
      const { configuration } = this.#storage.place
      const slot = this.#storage.place.slotIn(shapeOf(configuration).codedIn)
      if (slot === undefined) throw new Refusal(RefusalReason.NOT_ALLOWED, 'it holds no share')
      const keyEpoch = configuration.key.epoch
      if (this.#share?.keyEpoch !== keyEpoch)
        this.#share = { keyEpoch, opened: openShare(configuration, slot, this.#identity) }
      return { share: await this.#share.opened }
    },

    room: async ({ bytes }) => {
      if (await this.#storage.disk.hasRoom(Math.max(0, validCount(bytes) - this.#parcelBytes()))) return {}
      throw new Refusal(RefusalReason.DISK_FULL, `its disk has no room for ${bytes} more bytes`)
    },

    read: ({ objectId }) => this.#acceptor.state(validId(objectId)),

    prepare: async ({ objectId, ballot, holder }) => {
      const leased = optionalId(holder) !== '' && !this.#leases.take(validId(objectId), holder)
      if (leased) return { state: this.#acceptor.state(objectId), leased }
      return { state: await this.#acceptor.prepare(validId(objectId), validBallot(ballot)), leased }
    },

    accept: async (question) => {
      const base = this.#valid(question.base)
      const record = this.#valid(question.record)
      insist(record.objectId === base.objectId && record.step === base.step + 1, 'step')
      const reply = await this.#acceptor.accept(base, record, validBallot(question.ballot))
      await this.#learn(base).catch(ignore)
      return reply
    },

    commit: async (question) => {
      const record = this.#valid(question.record)
      this.#leases.release(record.objectId, optionalId(question.holder))
      await this.#learn(record, question.confirms)
      if (record.state === RecordState.DELETED) await this.#room.keepUpWithDeletion().catch(ignore)
      // A peer with no vote may learn the record, but must not answer: the writer would count it towards its quorum.
      this.#storage.voteState.requireVote()
      return {}
    },

    stage: async (question) => {
      const { kind, bodyId, last, length } = question
      const base = this.#valid(question.base)
      validId(question.writeId)
      optionalId(question.attempt)
      validExtents(question.extents)
      validLength(length)
      validLength(question.growthBytes ?? 0)
      insist(
        kind === UploadKind.CREATE ? validId(bodyId) !== base.bodyId : exists(base) && bodyId === base.bodyId,
        'body',
      )
      if (kind !== UploadKind.REPLACE) this.#storage.voteState.requireVote()
      else insist(!last || length === ownHolding(this.#storage, base).length, 'length')
      await this.#learn(base)
      await this.#uploads.receive(base, question)
      return {}
    },

    checkpoint: async ({ writeId, attempt }) => {
      await this.#uploads.checkpoint(validId(writeId), optionalId(attempt))
      return {}
    },

    resume: async ({ from, ...question }) => {
      const base = this.#valid(question.base)
      insist(from && from.sequence > 0, 'checkpoint')
      optionalId(from.attempt)
      validId(question.writeId)
      validId(question.attempt)
      validLength(question.endOffset)
      this.#storage.voteState.requireVote()
      await this.#learn(base)
      await this.#uploads.resume(base, from, question)
      return {}
    },

    discard: async ({ writeId, attempt }) => {
      await this.#staged.drop(validId(writeId), (delta) => delta.attempt === attempt)
      return {}
    },

    bundle: async ({ parts }) => ({ parts: await Promise.all(parts.map((part) => this.#answerPart(part))) }),

    hold: ({ objectId, holder, writeId }) => {
      if (optionalId(holder) !== '') this.#leases.take(validId(objectId), holder)
      this.#uploads.keepOpen(optionalId(writeId))
      return {}
    },

    abandon: async ({ objectId, holder, writeId }) => {
      this.#leases.release(validId(objectId), optionalId(holder))
      await this.#staged.drop(optionalId(writeId))
      return {}
    },

    symbol: async (question) => {
      const record = this.#valid(question.record)
      const ranges = validRanges(question.ranges)
      this.#expiry.leaseSnapshot(record.bodyId, record.revision)
      // A full disk or a corrupt record is no reason to withhold a symbol that is there.
      const [learnt] = await Promise.allSettled([this.#learn(record)])
      const isProbe = ranges.length === 0
      if (isProbe) void this.#deltaFolder.fold(record.bodyId)
      try {
        const bytes = await readSymbol(this.#storage, record, ranges)
        if (isProbe && this.#deltaFolder.isStuck(record.bodyId))
          throw new Refusal(RefusalReason.DAMAGED, 'it cannot fold a delta into its symbol')
        return { bytes }
      } catch (error) {
        throw learnt.status === 'rejected' ? learnt.reason : error
      }
    },

    readSmall: ({ reads }) => ({ bytes: readSmallSymbols(this.#storage, validSmallReads(reads)) }),

    list: ({ afterObjectId, pageBytes }) =>
      listPage(this.#acceptor.intactState, this.#storage.tables, optionalId(afterObjectId), pageBytes),

    feed: (question) => this.#feed.page(this.#acceptor.intactState, question),

    history: (question) => {
      validId(question.objectId)
      validCount(question.fromStep)
      return historyPage(this.#storage.tables, this.#expiry, question)
    },

    move: ({ objectId, moves }) => {
      const key = moveKey({ objectId: validId(objectId), moves: validCount(moves) })
      return { record: this.#storage.tables.moves.get(key) }
    },

    repair: async (question) => {
      const record = this.#valid(question.record)
      const extents = validExtents(question.extents)
      await this.#deltaFolder.fold(record.bodyId)
      await repairSymbol(this.#storage, record, extents)
      return {}
    },

    chores: () => ({ undecided: this.#staged.overdue, orphans: listOrphans(this.#storage) }),

    claim: async ({ orphan, owner }) => {
      insist(orphan, 'body')
      validId(orphan.bodyId)
      validId(orphan.objectId)
      validCount(orphan.moves)
      if (owner) await this.#learn(this.#valid(owner))
      await claim(this.#storage, orphan, owner?.objectId)
      return {}
    },

    fence: (question) => this.#reinstatement.fence(question).then(() => ({})),

    reinstate: (question) => this.#reinstatement.reinstate(question).then(() => ({})),
  }

  async #answerPart(part: Part): Promise<PartReply> {
    try {
      const [kind, ...more] = PART_KINDS.filter((each) => part[each])
      insist(kind && more.length === 0, 'kind')
      return { [kind]: await this.answer(kind, defined(part[kind])) }
    } catch (error) {
      return { refusal: Refusal.noting(error, this.#storage.log).reply }
    }
  }

  #valid(record: ObjectRecord | undefined): ObjectRecord {
    return validRecord(record, this.#storage.place.configuration)
  }

  /** Learns a committed record from any request that carries one, in case the commit itself was lost. */
  async #learn(record: ObjectRecord, isConfirmed = false): Promise<void> {
    // The record of a name that was never used tells nothing.
    if (record.step === 0) return
    if (this.#storage.voteState.standing === 'doubted') await this.#reinstatement.checkNews(record)
    // Begun together, so that they share a flush.
    const results = await Promise.allSettled([
      this.#acceptor.learn(record, isConfirmed),
      this.#staged.judge(record),
    ])
    for (const result of results) if (result.status === 'rejected') throw result.reason
  }
}

function isConfigurationVote(kind: PeerKind, question: object): boolean {
  const { objectId, record } = question as { objectId?: string; record?: ObjectRecord }
  return ['read', 'prepare', 'accept'].includes(kind) && isConfigurationId(objectId ?? record?.objectId ?? '')
}
