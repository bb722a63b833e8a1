import { type Cost, costOf } from '../traffic/costs.ts'
import type { Transfer } from '../traffic/transfer.ts'
import type { Answer, Kind, Question } from '../wire/messages.ts'
import type { Refusal } from '../wire/refusal.ts'

/** One request on its way through a link, from its asker's call to its answer. */
export class Call<K extends Kind = Kind> {
  readonly cost: Cost
  /** When the request left, by the clock and in watchdog ticks. */
  sentMs = 0
  sentTick = 0
  /** Set once it has been sent again after the two ends compared their configurations. There is no third try. */
  isRepeated = false

  constructor(
    readonly kind: K,
    readonly question: Question<K>,
    readonly term: number,
    readonly transfer: Transfer | undefined,
    readonly resolve: (answer: Answer<K>) => void,
    readonly reject: (refusal: Refusal) => void,
  ) {
    this.cost = costOf(kind, question)
  }
}
