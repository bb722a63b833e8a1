import { exists } from '../records.ts'
import type { Incarnations } from '../rpc/incarnations.ts'
import {
  type FenceRequest,
  type ObjectRecord,
  type PingReply,
  RefusalReason,
  type ReinstateRequest,
  type Request,
} from '../schema/index.ts'
import { isRefusal, Refusal } from '../wire/refusal.ts'
import type { Acceptor } from './acceptor.ts'
import type { StagedWrites } from './staged.ts'
import { ownHolding, type Storage } from './storage.ts'
import { readSymbol } from './symbols.ts'
import { insist, validBallot, validCount, validMark, validRecord } from './validation.ts'

/** What a member knows of this peer that its disk may not. */
export type Reminder = Pick<Request, 'mark' | 'incarnation'>

/** A peer's side of losing its vote and getting it back, and of being a witness for another. */
export class Reinstatement {
  constructor(
    private readonly storage: Storage,
    private readonly acceptor: Acceptor,
    private readonly staged: StagedWrites,
    private readonly incarnations?: Incarnations,
  ) {}

  async ping(): Promise<PingReply> {
    const {
      standing,
      isProvisional: provisional,
      generation,
      runId,
      incarnation: number,
    } = this.storage.voteState
    const reply = { rebuilding: standing !== 'voting', generation, runId, clashes: [] }
    if (!reply.rebuilding && !provisional) return reply
    const incarnation = await this.incarnations?.signOwn(number)
    return { ...reply, doubted: standing === 'doubted', provisional, incarnation }
  }

  /** Stops voting at once if its disk is behind. It then gives a promise for when that is durable. */
  remind({ mark, incarnation = 0 }: Reminder): Promise<unknown> | undefined {
    const { voteState, log } = this.storage
    const isReplaced = validCount(incarnation) > voteState.incarnation
    const hasForgotten = mark && !voteState.remembers(validMark(mark))
    if (!isReplaced && !hasForgotten) return undefined
    if (hasForgotten)
      log.warn({}, 'this peer was wiped or rolled back, and does not vote until it is rebuilt')
    else if (voteState.standing === 'voting')
      log.warn({}, 'another copy of this peer has taken its place, so it does not vote until it is cleared')
    return Promise.all([hasForgotten && voteState.lose(mark), isReplaced && voteState.doubt(incarnation)])
  }

  /** A doubted peer that hears of a write which it took, and has no trace of it, knows that it was rolled back. */
  async checkNews(record: ObjectRecord, isCommitted = true): Promise<void> {
    const { voteState, tables, log } = this.storage
    if (voteState.standing !== 'doubted' || !exists(record)) return
    if (record.step <= (this.acceptor.intactState(record.objectId)?.committed?.step ?? 0)) return
    if (isCommitted) await this.staged.judge(record)
    else if (tables.deltas.has(ownHolding(this.storage, record).writeId)) return
    await readSymbol(this.storage, record, []).catch((error) => {
      if (!isRefusal(error, RefusalReason.DAMAGED)) return
      log.warn({}, 'this peer lacks a write that it took, and does not vote until it is rebuilt')
      return voteState.stopVoting(() => [])
    })
  }

  async fence({ generation, incarnations }: FenceRequest): Promise<void> {
    validCount(generation)
    await this.incarnations?.note(incarnations)
    await this.storage.voteState.fence(generation, this.incarnations?.unsaved)
  }

  async reinstate(request: ReinstateRequest): Promise<void> {
    const { runId, generation, incarnation, object, done, onlyClears, provisional } = request
    const { voteState, place } = this.storage
    if (runId !== voteState.runId) throw new Refusal(RefusalReason.STALE, 'it restarted during its rebuild')
    if (validCount(generation) > voteState.generation || done) await voteState.fence(generation)
    if (object) {
      const { accepted, acceptedBallot } = object.state ?? {}
      const committed = validRecord(object.state?.committed, place.configuration)
      insist(committed.objectId === object.objectId, 'id')
      if (accepted)
        insist(
          validRecord(accepted, place.configuration).objectId === object.objectId &&
            validBallot(acceptedBallot),
          'id',
        )
      await this.checkNews(committed)
      if (accepted) await this.checkNews(accepted, false)
      await this.acceptor.reinstate(object.objectId, { committed, accepted, acceptedBallot })
      await this.staged.judge(committed)
    }
    if (done)
      await voteState.regainVote({ incarnation, provisional, rebuiltIn: onlyClears ? undefined : generation })
  }
}
