import type { Incarnations } from '../rpc/incarnations.ts'
import {
  type FenceRequest,
  type ObjectRecord,
  type PingReply,
  RecordState,
  RefusalReason,
  type ReinstateRequest,
  type Request,
} from '../schema/index.ts'
import { isRefusal, Refusal } from '../wire/refusal.ts'
import type { Acceptor } from './acceptor.ts'
import type { StagedWrites } from './staged.ts'
import type { Storage } from './storage.ts'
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

  get pingReply(): PingReply {
    const { standing, generation, runId, incarnation } = this.storage.voteState
    const reply = { rebuilding: standing !== 'voting', generation, runId, clashes: [] }
    return reply.rebuilding ? { ...reply, doubted: standing === 'doubted', incarnation } : reply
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
  async checkNews(record: ObjectRecord): Promise<void> {
    const { voteState, log } = this.storage
    if (voteState.standing !== 'doubted' || record.state !== RecordState.LIVE) return
    if (record.step <= (this.acceptor.intactState(record.objectId)?.committed?.step ?? 0)) return
    await this.staged.judge(record)
    await readSymbol(this.storage, record, []).catch((error) => {
      if (!isRefusal(error, RefusalReason.DAMAGED)) return
      log.warn({}, 'this peer lacks a write that it took, and does not vote until it is rebuilt')
      return voteState.stopVoting(() => [])
    })
  }

  async fence({ generation, incarnations }: FenceRequest): Promise<void> {
    validCount(generation)
    this.incarnations?.note(incarnations)
    await this.storage.voteState.fence(generation, this.incarnations?.unsaved)
  }

  async reinstate({
    runId,
    generation,
    incarnation,
    object,
    done,
    onlyClears,
  }: ReinstateRequest): Promise<void> {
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
      await this.acceptor.reinstate(object.objectId, { committed, accepted, acceptedBallot })
      await this.staged.judge(committed)
    }
    if (done) await voteState.regainVote(incarnation, onlyClears ? undefined : generation)
  }
}
