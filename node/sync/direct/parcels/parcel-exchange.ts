import { Notifier } from '../../../../protocol/support/notifier.ts'
import { Background, ignore, sleep } from '../../../../protocol/support/waiting.ts'
import { Refusal } from '../../../../protocol/wire/refusal.ts'
import type { SharedFolder } from '../shared-folder.ts'
import { Cards } from './cards.ts'
import type { ParcelContext, ParcelsInit } from './context.ts'
import { HolderView } from './holder-view.ts'
import { LOOK_MS, MAX_REVIEW_REST_MS, MIN_LOOK_PAUSE_MS, REVIEW_DUTY } from './limits.ts'
import { ParcelReceiver } from './receiver.ts'
import { ParcelSender } from './sender.ts'
import { ParcelWhereabouts } from './whereabouts.ts'

/** Sends and receives a node's parcels. Start it once the added folders are open, and stop it before they close. */
export class ParcelExchange {
  readonly #context: ParcelContext
  readonly #cards: Cards
  readonly #sender: ParcelSender
  readonly #receiver: ParcelReceiver
  readonly #whereabouts: ParcelWhereabouts
  /** By member. This member has one too, since it holds cards like any other. */
  readonly #views = new Map<string, HolderView>()
  /** The functions that end the listening to each folder. */
  readonly #watched = new Map<SharedFolder, () => void>()
  readonly #changes = new Notifier()
  readonly #background = new Background()
  readonly #stopping = new AbortController()
  /** What the edits were last looked at for: the count of changes, and who was in reach. */
  #reviewed = ''
  #restsUntilMs = -Infinity
  #memberIds = ''

  constructor(init: ParcelsInit) {
    const wake = () => this.#changes.notify()
    const spawn = (work: () => Promise<void>) =>
      void this.#background.track(work().catch(this.#report).finally(wake))
    this.#context = { ...init, signal: this.#stopping.signal, wake, spawn }
    this.#cards = new Cards(this.#context)
    this.#sender = new ParcelSender(this.#context, this.#cards)
    this.#receiver = new ParcelReceiver(this.#context, this.#cards)
    this.#whereabouts = new ParcelWhereabouts(this.#context)
    if (init.neighbours.self?.role !== 'storage') spawn(() => this.#run())
  }

  async stop(): Promise<void> {
    this.#stopping.abort()
    await this.#background.idle()
    for (const unwatch of this.#watched.values()) unwatch()
    this.#receiver.review([])
  }

  async #run(): Promise<void> {
    const { neighbours, clock, signal } = this.#context
    const owner = neighbours.identity.id
    const last = await neighbours.ask(owner, 'card', { owner }).catch(ignore)
    if (last?.card) await this.#cards.learn(owner, last.card)
    while (!signal.aborted) {
      const { count } = this.#changes
      await this.#look().catch(this.#report)
      await this.#changes.after(count, clock, LOOK_MS, signal)
      await sleep(clock, MIN_LOOK_PAUSE_MS, signal)
    }
  }

  async #look(): Promise<void> {
    const { neighbours } = this.#context
    const ownId = neighbours.identity.id
    this.#watchFolders()
    // A member that has never synced a folder has nothing to say, and reads no cards.
    if (this.#watched.size === 0 && this.#cards.serialOf(ownId) === 0) return
    const { all, self } = neighbours
    const holders = all.filter((member) => this.#views.has(member.id) || member.offers('listParcels'))
    const members = self ? [{ ...self, id: ownId, isReachable: true }, ...holders] : []
    for (const id of this.#views.keys())
      if (!members.some((member) => member.id === id)) this.#views.delete(id)
    const memberIds = all.map(({ id }) => id).join()
    // A holder may have listed the card or the parcels of a newcomer before this member knew it.
    if (memberIds !== this.#memberIds) for (const view of this.#views.values()) view.listAgain()
    this.#memberIds = memberIds
    this.#cards.review()
    for (const { id, name, role, isReachable } of members) {
      const view = this.#views.get(id) ?? new HolderView(this.#context, this.#cards, { id, name, role })
      this.#views.set(id, view)
      view.review(isReachable)
    }
    const others = [...this.#views.values()].filter(({ member }) => member.id !== ownId)
    this.#whereabouts.review(others)
    await this.#reviewEdits(others)
  }

  /** Its cost grows with the number of edits, so it runs only after a change, and rests in between. */
  async #reviewEdits(views: HolderView[]): Promise<void> {
    const { neighbours, clock } = this.#context
    const startMs = clock.elapsed()
    const inReach = neighbours.all.map(({ isReachable }) => Number(isReachable)).join('')
    const state = [this.#changes.count, neighbours.hasWriteQuorum, this.#cards.isSettled, inReach].join()
    if (startMs < this.#restsUntilMs || (state === this.#reviewed && startMs < this.#sender.dueMs)) return
    this.#reviewed = state
    this.#receiver.review(views)
    await this.#sender.review(views)
    const endMs = clock.elapsed()
    this.#restsUntilMs = endMs + Math.min((endMs - startMs) / REVIEW_DUTY, MAX_REVIEW_REST_MS)
  }

  #watchFolders(): void {
    const { wake } = this.#context
    const folders = new Set(this.#context.folders())
    for (const [folder, unwatch] of this.#watched) {
      if (folders.has(folder)) continue
      unwatch()
      this.#watched.delete(folder)
      wake()
    }
    for (const folder of folders) {
      if (this.#watched.has(folder)) continue
      this.#watched.set(folder, folder.onChange(wake))
      wake()
    }
  }

  /** A holder's refusal is tried again later. Any other error's message could quote a name. */
  readonly #report = (error: unknown): void => {
    if (error instanceof Refusal || this.#stopping.signal.aborted) return
    this.#context.log.error({ cause: Object(error).code ?? Object(error).name }, 'parcels failed')
  }
}
