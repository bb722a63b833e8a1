import type { ReadWriteCode } from '../../codec/code.ts'
import { createCode } from '../../codec/create.ts'
import type { ScrubReport } from '../api.ts'
import { type Configuration, type Shape, seatsOf, shapeOf, termOf } from '../configuration.ts'
import type { Clock, Log, Random } from '../environment.ts'
import { DamagedError, NotFoundError, OutcomeUnknownError, VersionConflictError } from '../errors.ts'
import type { Incarnations } from '../rpc/incarnations.ts'
import type { Link } from '../rpc/link.ts'
import type { Clash, ObjectRecord } from '../schema/index.ts'
import type { Keyring } from '../sealing/keyring.ts'
import { defined } from '../support/defined.ts'
import type { Activity } from '../traffic/activity.ts'
import type { Direction } from '../wire/messages.ts'
import type { Checkpoints } from './body/checkpoints.ts'
import { Layout } from './body/layout.ts'
import { SmallReads } from './body/small-reads.ts'
import { Consensus } from './consensus/consensus.ts'
import { Quorum } from './consensus/quorum.ts'
import { KeyHolder } from './key-holder.ts'

/** What the parts of a coordinator share. It lasts for one term, and all its requests carry that term. */
export interface Context {
  configuration: Configuration
  codedIn: number
  code: ReadWriteCode
  layout: Layout
  peers: Quorum
  smallReads: SmallReads
  /** During a reshape: the context for the bodies that are still in the old code. */
  former?: Context
  consensus: Consensus
  keys: KeyHolder
  activity: Record<Direction, Activity>
  /** Absent where nothing is written. */
  checkpoints?: Checkpoints
  /** Gives the context of the newest term that this member knows. */
  latest(): Context
  /** The members that this one has heard from two runs. */
  clashes?: () => Clash[]
  onScrubbed?: (report: ScrubReport) => void
  clock: Clock
  random: Random
  log: Log
}

/** What the steps of one read, write, scrub or reshape share. */
export interface Operation {
  context: Context
  keyring: Keyring
  signal?: AbortSignal
}

interface ContextInit
  extends Pick<
    Context,
    'latest' | 'activity' | 'checkpoints' | 'clashes' | 'onScrubbed' | 'clock' | 'random' | 'log'
  > {
  ownId?: string
  incarnations?: Incarnations
  /** Undefined for one that is no member. */
  linkTo(memberId: string): Link | undefined
}

export function createContext(configuration: Configuration, init: ContextInit): Context {
  const { ownId, linkTo, latest, activity, checkpoints, onScrubbed, clock, random, log } = init
  const { former } = configuration
  const term = termOf(configuration)
  const holders = seatsOf(configuration)
  const placing = (shape: Shape, entries: typeof holders, formerSeats?: number[]) => {
    const ownSeat = entries.findIndex((entry) => entry !== undefined && entry.id === ownId)
    const peers = new Quorum({
      code: shape.code,
      seats: entries.map((entry) => ({ name: entry?.name ?? '', link: entry && linkTo(entry.id) })),
      ownSeat: ownSeat < 0 ? undefined : ownSeat,
      former: formerSeats && { code: defined(former).code, seats: formerSeats },
      term,
      incarnations: init.incarnations,
      clock,
    })
    const layout = new Layout({ ...configuration, code: shape.code })
    const code = createCode(shape.code, { random })
    const smallReads = new SmallReads(peers, code, layout, clock)
    return { codedIn: shape.codedIn, code, layout, peers, smallReads }
  }
  const formerSeats = Array.from({ length: former?.code.n ?? 0 }, (_, slot) =>
    holders.findIndex((entry) => entry?.formerSlot === slot),
  )

  const placed = placing(shapeOf(configuration), holders, former && formerSeats)
  const context: Context = {
    ...placed,
    configuration,
    consensus: new Consensus(placed.peers, clock, random, () => latest().consensus),
    keys: new KeyHolder(configuration, placed.peers, clock, random),
    latest,
    activity,
    checkpoints,
    clashes: init.clashes,
    onScrubbed,
    clock,
    random,
    log,
  }
  if (!former) return context
  const formerHolders = formerSeats.map((seat) => holders[seat])
  return { ...context, former: { ...context, ...placing(former, formerHolders) } }
}

/** The context with the code and the slots that the record's body is written for, if they are still in use. */
export function findShape(context: Context, { codedIn }: ObjectRecord): Context | undefined {
  return [context, context.former].find((shaped) => shaped?.codedIn === codedIn)
}

export function shapedFor(context: Context, record: ObjectRecord): Context {
  const shaped = findShape(context, record)
  if (!shaped)
    throw new DamagedError(`it is coded for configuration ${record.codedIn}, which is no longer in use`)
  return shaped
}

/** Whether work that failed in this way should start again, because the term ended under it. */
export function wasOvertaken(context: Context, error: unknown): boolean {
  const isFinal = [OutcomeUnknownError, NotFoundError, VersionConflictError].some(
    (type) => error instanceof type,
  )
  return !isFinal && context.latest().configuration !== context.configuration
}

/** Runs `work` in the newest term, and again in each term that overtakes it. */
export async function acrossTerms<T>(
  latest: () => Context,
  work: (context: Context) => Promise<T>,
): Promise<T> {
  for (;;) {
    const context = latest()
    try {
      return await work(context)
    } catch (error) {
      if (!wasOvertaken(context, error)) throw error
    }
  }
}
