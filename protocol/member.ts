import { admit, refusalReply } from './admission.ts'
import type { StoreStatus } from './api.ts'
import { Caretaker } from './caretaker.ts'
import { type Configuration, type MemberEntry, mayCoordinate } from './configuration.ts'
import { type Context, createContext } from './coordinator/context.ts'
import { Coordinator } from './coordinator/coordinator.ts'
import { Link } from './coordinator/link.ts'
import type { Environment, Network } from './environment.ts'
import { NotAllowedError } from './errors.ts'
import { DAY_MS, DEFAULT_HISTORY_DAYS, DEFAULT_SCRUB_DAYS, HEARTBEAT_MS, SWEEP_MS } from './limits.ts'
import type { Kind } from './messages.ts'
import { Peer } from './peer/peer.ts'
import { openTables } from './peer/rows.ts'
import { Refusal } from './refusal.ts'
import { Roll } from './roll.ts'
import { RefusalReason, type Request, type Response } from './schema/index.ts'
import { Bell } from './support/bell.ts'
import { defined } from './support/defined.ts'
import { Background, ignore, orAborted, sleep } from './support/waiting.ts'
import { Watchers } from './watchers.ts'

export interface MemberInit extends Environment {
  configuration: Configuration
  id: string
  /** Its share of the store key, if it holds a slot. */
  share?: Uint8Array
  /** How long this peer keeps superseded and deleted versions. */
  historyDays?: number
  /** The time between scheduled scrubs. 0 turns them off. */
  scrubDays?: number
}

/** One member of a store: a coordinator, and a peer too if it holds a slot. It does no I/O of its own. */
export class Member {
  readonly coordinator: Coordinator
  readonly #self: MemberEntry
  readonly #peer: Peer | undefined
  readonly #links: Link[]
  readonly #context: Context
  readonly #roll: Roll
  readonly #caretaker: Caretaker
  readonly #watchers = new Watchers()
  readonly #news = new Bell()
  readonly #background = new Background()
  readonly #stopping = new AbortController()

  constructor(private readonly init: MemberInit) {
    const {
      configuration,
      id,
      share,
      disk,
      clock,
      historyDays = DEFAULT_HISTORY_DAYS,
      scrubDays = DEFAULT_SCRUB_DAYS,
    } = init
    const tables = openTables(disk)
    this.#self = memberEntry(configuration, id)
    const { slot } = this.#self
    if (slot !== undefined)
      this.#peer = new Peer({
        ...init,
        tables,
        slot,
        share: defined(share),
        historyMs: historyDays * DAY_MS,
        onNews: this.#watchers.nudge,
      })

    const itself: Network = { request: (_, request) => this.handle(id, request), disconnect: ignore }
    this.#links = configuration.members.map(
      (member) => new Link(member, configuration, member.id === id ? itself : init.network, clock),
    )
    const context = createContext(configuration, this.#links, slot, init)
    const roll = new Roll(configuration, this.#self, this.#links, disk, tables)
    const scrubEveryMs = scrubDays === 0 ? Infinity : scrubDays * DAY_MS
    this.#context = context
    this.#roll = roll
    this.#caretaker = new Caretaker({
      context,
      roll,
      disk,
      tables,
      scrubEveryMs,
      signal: this.#stopping.signal,
    })
    this.coordinator = new Coordinator(context, mayCoordinate(this.#self), this.#background, this.#news)
  }

  /** Answers a request from a sender whom the transport has authenticated. Never rejects. */
  async handle(senderId: string, request: Request): Promise<Response> {
    const { configuration, log } = this.init
    const { id } = request
    try {
      const kind = admit(configuration, senderId, request)
      // A member that has just come back must not be left out of the next creation.
      const link = defined(this.#links.find(({ member }) => member.id === senderId))
      link.noteAlive()
      // A mark can take this peer's vote away, and only members that may write are trusted that far.
      const trusted = mayCoordinate(link.member) ? request : { ...request, mark: undefined }
      if (request.feed?.watch) this.#watchers.add(link)
      const answer = await this.#background.track(this.#answer(kind, trusted))
      return { id, [kind]: answer, mark: this.#peer?.mark }
    } catch (error) {
      const refusal = Refusal.from(error)
      if (!(error instanceof Refusal)) log.error({ cause: refusal.message }, 'could not serve a request')
      const mark = refusal.reason === RefusalReason.REBUILDING ? this.#peer?.mark : undefined
      return { id, refusal: refusalReply(configuration, request, refusal), mark }
    }
  }

  /** Pings every member. */
  async status(signal?: AbortSignal): Promise<Omit<StoreStatus, 'traffic'>> {
    const status = await orAborted(this.#roll.call(), signal)
    this.#context.keys.noteQuorum(this.#roll.hasReadQuorum)
    return status
  }

  /** Starts the upkeep. Without it, the member only does what it is asked. */
  start(): void {
    const heartbeatMs = HEARTBEAT_MS * Math.ceil(this.#links.length / 32)
    this.#repeat('heartbeat', heartbeatMs, async () => {
      await this.status()
      await this.#roll.saveMarks()
    })
    this.#repeat('tidying', HEARTBEAT_MS, async () => {
      while (!this.#stopping.signal.aborted && (await this.#peer?.tidy()));
    })
    this.#repeat('sweep', SWEEP_MS, () => this.#caretaker.sweep())
    this.#repeat('rebuild', SWEEP_MS, () => this.#caretaker.rebuild())
    this.#repeat('scheduled scrub', SWEEP_MS, () => this.#caretaker.scrubIfDue())
  }

  /** Operations under way fail. Once this resolves, the disk is no longer in use. */
  async stop(): Promise<void> {
    this.#stopping.abort()
    for (const link of this.#links) link.close()
    this.#context.keys.forget()
    this.#news.ring()
    await Promise.all([this.#peer?.stop(), this.#background.idle()])
    await this.#peer?.stop()
    await this.#roll.saveMarks().catch(ignore)
  }

  async #answer(kind: Kind, request: Request): Promise<object> {
    if (this.#stopping.signal.aborted) throw new Refusal(RefusalReason.AWAY, 'away')
    // Addresses are the transport's business. It only needs to know that the sender was admitted.
    if (kind === 'hello') return { multiaddrs: [] }
    if (kind === 'nudge') {
      this.#news.ring()
      return {}
    }
    if (this.#peer) return this.#peer.answer(kind, defined(request[kind]), request.mark)
    if (kind === 'ping') return { rebuilding: false, generation: 0, runId: '' }
    throw new Refusal(RefusalReason.NOT_ALLOWED, 'it holds no symbols')
  }

  #repeat(what: string, pauseMs: number, task: () => Promise<void>): void {
    const { clock, log } = this.init
    const { signal } = this.#stopping
    const loop = async () => {
      for (let wasFailing = false; ; ) {
        await sleep(clock, pauseMs, signal)
        try {
          await task()
          wasFailing = false
        } catch (error) {
          // The error's message could quote an object's name.
          if (!wasFailing && !signal.aborted)
            log.warn({ cause: Object(error).code ?? Object(error).name }, `${what} failed`)
          wasFailing = true
        }
      }
    }
    this.#background.track(loop()).catch(ignore)
  }
}

export function memberEntry({ members }: Configuration, id: string): MemberEntry {
  const member = members.find((candidate) => candidate.id === id)
  if (!member) throw new NotAllowedError(`this node's identity (${id}) is not a member of the store`)
  return member
}
