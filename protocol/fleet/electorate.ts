import { Quorum, type QuorumInit, type QuorumKind } from '../coordinator/consensus/quorum.ts'
import { RefusalReason, type Response, SignedConfiguration } from '../schema/index.ts'
import type { Answer, Kind, Question } from '../wire/messages.ts'
import { Refusal } from '../wire/refusal.ts'
import type { Chain } from './chain.ts'

/**
 * The quorum that decides a configuration: max(r, w) peers in both phases. Such a set overlaps any r peers, so a forced
 * decision, which counts the `excused` as agreeing, cannot contradict a regular one.
 */
export class Electorate extends Quorum {
  excused: number[] = []
  /** Peers that are being removed. They are asked only if the others are too few. */
  unasked: number[] = []

  constructor(
    init: QuorumInit,
    private readonly chain: Chain,
  ) {
    super(init)
  }

  override suffice(seats: Iterable<number>, _: QuorumKind): boolean {
    const present = [...seats]
    return super.suffice(present, 'read') && super.suffice(new Set([...present, ...this.excused]), 'write')
  }

  /** An answer with a proposal that no member has signed counts as a refusal. */
  override async ask<K extends Kind>(seat: number, kind: K, question: Question<K>): Promise<Answer<K>> {
    if (this.unasked.includes(seat)) throw beingRemoved()
    const answer = await super.ask(seat, kind, question)
    const response: Partial<Response> = { [kind]: answer }
    const state = response.read ?? response.prepare?.state
    for (const record of [state?.committed, state?.accepted]) {
      if (!record || record.step === 0) continue
      const isSigned =
        record.step === 1 && (await this.chain.isNext(SignedConfiguration.decode(record.sealed), 'proposal'))
      if (!isSigned) throw new Refusal(RefusalReason.FAILED, 'it reports a proposal that is not signed')
    }
    return answer
  }
}

export function beingRemoved(): Refusal {
  return new Refusal(RefusalReason.FAILED, 'it is being removed, so it does not count')
}
