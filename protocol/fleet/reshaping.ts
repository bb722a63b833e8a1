import type { OperationOptions } from '../api.ts'
import { type Configuration, termOf } from '../configuration.ts'
import { pastRenames } from '../coordinator/consensus/past-renames.ts'
import { hasIntactQuorum, type Scanned, scan } from '../coordinator/consensus/scan.ts'
import { refuseSplit } from '../coordinator/consensus/splits.ts'
import { settleAnyProposal, viewOf } from '../coordinator/consensus/views.ts'
import { acrossTerms, type Context, type Operation } from '../coordinator/context.ts'
import { survey } from '../coordinator/listing/catalogue.ts'
import { Transaction, Unneeded, unlessUnneeded } from '../coordinator/objects/transaction.ts'
import { Clearing } from '../coordinator/repair/clearing.ts'
import { DamagedError } from '../errors.ts'
import { OBJECTS_IN_FLIGHT, STRAGGLER_WAIT_MS } from '../limits.ts'
import { quoted } from '../names.ts'
import { isOutdated, mergeStates } from '../records.ts'
import type { ObjectRecord } from '../schema/index.ts'
import { forEach } from '../support/waiting.ts'
import type { Amender } from './amender.ts'
import { withReshapeDone } from './amendments.ts'

const MAX_NAMED = 10

/**
 * Finishes one reshape, from whatever stage it has reached. Any number of members may do so at once.
 *
 * A pass switches every object that it finds. A rename or a half-accepted write may still put a body of the
 * former shape under an id that the pass has left behind. So a *closing* term follows, in which no peer accepts
 * such a record. If a scan in that term finds none, the reshape is done; otherwise another pass begins.
 */
export class Reshaping {
  objects = 0
  bytes = 0
  #totalBytes: number | undefined

  constructor(
    private readonly amender: Amender,
    private readonly latest: () => Context,
    private readonly codedIn: number,
    private readonly options: OperationOptions,
  ) {}

  async run(): Promise<void> {
    const isOver = ({ codedIn, former }: Context) => codedIn !== this.codedIn || !former
    while (!isOver(this.latest())) {
      await acrossTerms(this.latest, async (context) => {
        if (!isOver(context)) await this.#advance(context)
      })
    }
  }

  async #advance(context: Context): Promise<void> {
    const { configuration, keys, peers } = context
    const { signal, onProgress } = this.options
    const closing = configuration.former?.closing
    const pings = await peers.quorum('ping', {}, 'write', signal)
    // A spare whose home was moved can be cleared only now that it has a seat.
    await pings.until(() => false, signal, STRAGGLER_WAIT_MS)
    await Clearing.run(context, pings.answers, { signal })
    const operation = { context, keyring: await keys.keyring('write', signal), signal }
    if (onProgress) this.#totalBytes ??= (await survey(context, signal)).unswitchedBytes

    let isClean = true
    const unreadable: string[] = []
    const objects = scan(context, { everyOf: peers.seats.filter((seat) => peers.isResponsive(seat)), signal })
    await forEach(objects, OBJECTS_IN_FLIGHT, async (scanned) => {
      if (closing) isClean = (await this.#isSwitched(context, scanned)) && isClean
      else await this.#switch(operation, scanned, unreadable)
    })
    if (unreadable.length > 0) {
      throw new DamagedError(
        `the reshape waits for objects that cannot be read: ${unreadable.join(', ')}; ` +
          'bring back the peers that are away, or remove the objects, and run it again',
      )
    }

    const nextStage = (next: Configuration) =>
      closing && isClean
        ? withReshapeDone(next)
        : { ...next, term: next.epoch, former: next.former && { ...next.former, closing: !closing } }
    await this.amender.amend(
      (next) => (termOf(next) === termOf(configuration) ? nextStage(next) : undefined),
      { signal },
    )
  }

  async #switch(operation: Operation, scanned: Scanned, unreadable: string[]): Promise<void> {
    const { context, keyring } = operation
    const { onProgress } = this.options
    await refuseSplit(context, scanned, operation.signal)
    await settleAnyProposal(operation, scanned)
    const { record, unsettled } = await viewOf(operation, scanned)
    if (unsettled) throw unsettled
    if (!isOutdated(record, context.configuration)) return this.#spread(context, scanned, record)

    const { name, size } = keyring.open(record)
    let doneBytes = 0
    const count = (bytes: number) => {
      const fresh = Math.min(bytes, size - doneBytes)
      doneBytes += fresh
      this.bytes += fresh
      onProgress?.({ doneBytes: this.bytes, totalBytes: Math.max(this.bytes, this.#totalBytes ?? 0) })
    }
    const nothingMore = () => Promise.reject(new Unneeded())
    try {
      await new Transaction(operation, record.objectId).runSwitched(nothingMore, count).catch(unlessUnneeded)
      this.objects++
      count(size)
    } catch (error) {
      this.bytes -= doneBytes
      if (!(error instanceof DamagedError)) throw error
      if (unreadable.length < MAX_NAMED) unreadable.push(quoted(name))
    }
  }

  async #isSwitched(context: Context, scanned: Scanned): Promise<boolean> {
    const { peers, configuration } = context
    const { objectId } = scanned
    const states = hasIntactQuorum(context, scanned)
      ? scanned.states.values()
      : (await peers.quorum('read', { objectId }, 'read', this.options.signal)).answers.values()
    const { committed, accepted } = mergeStates(objectId, states)
    if (isOutdated(committed, configuration) || isOutdated(accepted, configuration)) return false
    await this.#spread(context, scanned, committed)
    for await (const rename of pastRenames(context, committed, this.options.signal))
      await context.consensus.announce(rename)
    return true
  }

  /** Any r of the new peers must show the record, a deletion too, once the former ones no longer count. */
  async #spread({ peers, consensus }: Context, { states }: Scanned, record: ObjectRecord): Promise<void> {
    const knowing = [...states].flatMap(([seat, state]) =>
      (state?.committed?.step ?? 0) >= record.step ? [seat] : [],
    )
    if (record.step > 0 && !peers.suffice(knowing, 'accept')) await consensus.announce(record)
  }
}
