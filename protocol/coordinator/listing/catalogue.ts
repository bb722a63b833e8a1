import type { ObjectInfo, ReadOptions, Survey } from '../../api.ts'
import { OBJECTS_IN_FLIGHT } from '../../limits.ts'
import { isWithin } from '../../names.ts'
import { exists } from '../../records.ts'
import { type FeedReply, type Listed, type ObjectRecord, RecordState } from '../../schema/index.ts'
import type { Keyring } from '../../sealing/keyring.ts'
import { Locks } from '../../support/locks.ts'
import { PathTree } from '../../support/path-tree.ts'
import { forEach, orAborted } from '../../support/waiting.ts'
import type { View } from '../consensus/consensus.ts'
import { currentView } from '../consensus/views.ts'
import type { Context } from '../context.ts'
import { describe, refuseUnsettled } from '../objects/lookup.ts'
import { type Cursors, pullFeeds } from './feed.ts'

interface Entry extends ObjectInfo {
  step: number
  freshSlack: boolean
  codedIn: number
}

const NO_FEED = 'list/'
const LISTED_IN_FULL = `${NO_FEED}end`

/** Keyed by keyring, so that the names leave memory when the key is forgotten. */
const catalogues = new WeakMap<Keyring, Catalogue>()

/** Each object is as a read of it would be; the list as a whole is not a snapshot. */
export async function list(context: Context, folder: string, options: ReadOptions): Promise<ObjectInfo[]> {
  const entries = await entriesWithin(context, folder, options)
  return entries
    .map(({ step, freshSlack, codedIn, ...info }) => detached(info))
    .sort((a, b) => (a.name < b.name ? -1 : 1))
}

export async function survey(context: Context, signal?: AbortSignal): Promise<Survey> {
  const entries = await entriesWithin(context, '', { signal })
  const total = (counts: (entry: Entry) => boolean) =>
    entries.reduce((sum, entry) => sum + (counts(entry) ? entry.size : 0), 0)
  return {
    objects: entries.length,
    bytes: total(() => true),
    secretBytes: total(({ freshSlack }) => freshSlack),
    unswitchedBytes: total(({ codedIn }) => codedIn !== context.codedIn),
  }
}

/** A copy of the attributes, because the caller may change them and the catalogue keeps the original. */
function detached(info: ObjectInfo): ObjectInfo {
  return info.attributes ? { ...info, attributes: { ...info.attributes } } : info
}

async function entriesWithin(context: Context, folder: string, options: ReadOptions): Promise<Entry[]> {
  const keyring = await context.keys.keyring('read', options.signal)
  const catalogue = catalogues.get(keyring) ?? new Catalogue(context, keyring)
  catalogues.set(keyring, catalogue)
  return catalogue.within(folder, options)
}

/** What r peers' feeds have shown, so that a listing costs what has changed and not what is stored. */
class Catalogue {
  readonly #turns = new Locks()
  #cursors: Cursors = new Map()
  /** By object id. Only the step, for an object that is gone. */
  readonly #known = new Map<string, Entry | number>()
  /** By object id: a step that may have been decided, which only a read can tell. */
  readonly #unresolved = new Map<string, number>()
  #folders = new PathTree<Entry>()

  constructor(
    private readonly context: Context,
    private readonly keyring: Keyring,
  ) {}

  within(folder: string, { strict, signal }: ReadOptions): Promise<Entry[]> {
    const listing = this.#turns.run('', async () => {
      await this.#catchUp(signal)
      const views = await this.#resolve(signal)
      const found = new Set(this.#folders.within(folder))
      for (const view of views) {
        const known = this.#known.get(view.record.objectId)
        const entry = this.#entryOf(view)
        if (typeof known === 'object') found.delete(known)
        if (entry && !isWithin(folder, entry.name)) continue
        if (strict) refuseUnsettled(view, 'an object')
        if (entry) found.add(entry)
      }
      return [...found]
    })
    return orAborted(listing, signal)
  }

  async #catchUp(signal?: AbortSignal): Promise<void> {
    // A peer with no feed cannot resume an earlier listing, so its cursor goes back to the start.
    this.#cursors = new Map(
      [...this.#cursors].map(([name, cursor]) => [name, cursor.startsWith(NO_FEED) ? NO_FEED : cursor]),
    )
    for (let isComplete = false; !isComplete; ) {
      const ask = (seat: number, cursor: string) => this.#page(seat, cursor)
      const round = await pullFeeds(this.context, this.#cursors, ask, signal)
      const runOf = (cursor: string) => cursor.split('/')[0]
      const hasRestarted = ([name, cursor]: [string, string]) =>
        runOf(cursor) !== runOf(round.cursors.get(name) ?? cursor)
      // A peer that has restarted may have been rolled back by force, and the store with it.
      if ([...this.#cursors].some(hasRestarted)) {
        this.#clear()
        continue
      }
      for (const listed of round.objects) this.#note(listed)
      this.#cursors = round.cursors
      isComplete = round.isComplete
    }
  }

  /** A peer that has no feed is listed anew each time. */
  async #page(seat: number, cursor: string): Promise<FeedReply> {
    const { peers } = this.context
    if (cursor === LISTED_IN_FULL) return { objects: [], more: false, cursor }
    // Its `hello` comes before any other answer, so after a ping this node knows what it offers.
    if (!peers.offers(seat, 'feed')) await peers.ask(seat, 'ping', {})
    if (peers.offers(seat, 'feed'))
      return peers.ask(seat, 'feed', { cursor, watch: false, committedOnly: false })
    const afterObjectId = cursor.startsWith(NO_FEED) ? cursor.slice(NO_FEED.length) : ''
    const { objects, more } = await peers.ask(seat, 'list', { afterObjectId })
    return { objects, more, cursor: more ? NO_FEED + objects.at(-1)?.objectId : LISTED_IN_FULL }
  }

  #note({ objectId, state }: Listed): void {
    const { committed, accepted } = state ?? {}
    if (committed) this.#learn(committed)
    if (!state) this.#noteUnresolved(objectId, 0)
    if (accepted && accepted.step > this.#stepOf(objectId)) this.#noteUnresolved(objectId, accepted.step)
  }

  #learn(record: ObjectRecord): void {
    const { objectId, step } = record
    if (step <= this.#stepOf(objectId)) return
    const entry = this.#entryOf({ record })
    const old = this.#known.get(objectId)
    if (typeof old === 'object') this.#folders.set(old.name, undefined)
    if (entry) this.#folders.set(entry.name, entry)
    this.#known.set(objectId, entry ?? step)
    if (record.state === RecordState.FROZEN) this.#noteUnresolved(objectId, step + 1)
    else if ((this.#unresolved.get(objectId) || Infinity) <= step) this.#unresolved.delete(objectId)
  }

  /** Step 0 stands for a corrupt row, which is unresolved until the object has been read once. */
  #noteUnresolved(objectId: string, step: number): void {
    const old = this.#unresolved.get(objectId)
    this.#unresolved.set(objectId, old === 0 || step === 0 ? 0 : Math.max(step, old ?? 0))
  }

  async #resolve(signal?: AbortSignal): Promise<View[]> {
    const views = new Map<string, View>()
    const read = async (objectId: string) => {
      const view = await currentView({ context: this.context, keyring: this.keyring, signal }, objectId)
      views.set(objectId, view)
      if (view.unsettled) return view
      if (this.#unresolved.get(objectId) === 0) this.#unresolved.delete(objectId)
      this.#learn(view.record)
      return view
    }
    await forEach([...this.#unresolved.keys()], OBJECTS_IN_FLIGHT, async (objectId) => {
      const { movingTo } = (await read(objectId)).record
      // Finishing a rename may have created a name that no feed has shown yet.
      if (movingTo) await read(movingTo.objectId)
    })
    return [...views.values()]
  }

  #entryOf(view: Omit<View, 'answered'>): Entry | undefined {
    const { step, freshSlack, codedIn } = view.record
    return exists(view.record) ? { ...describe(this.keyring, view), step, freshSlack, codedIn } : undefined
  }

  #stepOf(objectId: string): number {
    const known = this.#known.get(objectId) ?? 0
    return typeof known === 'number' ? known : known.step
  }

  #clear(): void {
    this.#cursors = new Map()
    this.#known.clear()
    this.#unresolved.clear()
    this.#folders = new PathTree()
  }
}
