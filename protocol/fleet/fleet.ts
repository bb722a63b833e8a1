import type * as api from '../api.ts'
import {
  type Configuration,
  hasSeat,
  isLeaving,
  type MemberEntry,
  missingPeers,
  shapeOf,
} from '../configuration.ts'
import { Quorum } from '../coordinator/consensus/quorum.ts'
import { acrossTerms, type Context } from '../coordinator/context.ts'
import { survey } from '../coordinator/listing/catalogue.ts'
import { canWitness } from '../coordinator/repair/clearing.ts'
import { Scrub } from '../coordinator/repair/scrub.ts'
import { DamagedError, InvalidInputError, NotAllowedError, TooFewPeersError } from '../errors.ts'
import { normalizeMemberName, quoted } from '../names.ts'
import type { Links } from '../rpc/links.ts'
import { Poll } from '../rpc/poll.ts'
import { RefusalReason } from '../schema/index.ts'
import { defined } from '../support/defined.ts'
import { orAborted } from '../support/waiting.ts'
import { Refusal } from '../wire/refusal.ts'
import { Amender, type AmenderInit } from './amender.ts'
import {
  hasShape,
  memberNamed,
  revokedNamed,
  spareNamed,
  withNewcomer,
  withoutMember,
  withReshapeBegun,
  withSuccessor,
} from './amendments.ts'
import { beingRemoved } from './electorate.ts'
import { Reshaping } from './reshaping.ts'

interface FleetChangesInit extends AmenderInit {
  links: Links
  /** Like `allowed`, and throws too if the store is not complete. */
  working(): Context
}

/** Changes who belongs to the store, and its code. A change that was interrupted resumes when it is asked for again. */
export class FleetChanges {
  readonly #amender: Amender
  #reshapes = 0

  constructor(private readonly init: FleetChangesInit) {
    this.#amender = new Amender(init)
  }

  async enrol(newcomer: MemberEntry, force = false): Promise<Configuration> {
    const { chain, gossip, identity, links, allowed } = this.init
    identity.checkId(newcomer.id)
    const amendment = (next: Configuration) => {
      const known = next.members.find(({ id }) => id === newcomer.id)
      if (known && known.name !== newcomer.name)
        throw new InvalidInputError(`this home has joined already, as ${quoted(known.name)}`)
      return known ? undefined : withNewcomer(next, newcomer)
    }
    await gossip.reconcileAll()
    const founder = defined(chain.configuration.members[0])
    const needsFounder = missingPeers(chain.configuration) > 0 && founder.id !== identity.id
    if (needsFounder && amendment(chain.configuration)) {
      await acrossTerms(allowed, async ({ peers }) => {
        await defined(links.to(founder.id))
          .ask('enrol', newcomer, peers.init.term)
          .catch(({ message }: Refusal) => {
            throw new TooFewPeersError(
              `until the store is complete, its founder must take part; ${founder.name}: ${message}`,
              [founder.name],
            )
          })
      })
      await gossip.reconcileAll()
    }
    return this.#amender.amend(amendment, { force, isMinor: true }).catch((error) => {
      if (error instanceof TooFewPeersError)
        error.message = `too few peers are there to take a newcomer in: ${error.message}`
      throw error
    })
  }

  async revoke(typed: string, { signal }: api.OperationOptions = {}): Promise<api.RevokeReport> {
    const name = normalizeMemberName(typed)
    await this.#begin([name], signal)
    const configuration = await this.#shutOut(name, { signal })
    const entry = defined(configuration.revoked?.findLast((revoked) => revoked.name === name))
    const untold = this.init.links.all.filter(
      ({ member, epoch }) => member.id !== this.init.identity.id && epoch < entry.revokedIn,
    )
    return {
      name,
      role: entry.role,
      epoch: configuration.epoch,
      keyEpoch: configuration.key.epoch,
      heldSlot: hasSeat(entry),
      untold: untold.map(({ member }) => member.name),
    }
  }

  /**
   * Two decisions, then a rebuild: revoke the old peer, then give its slot to the spare. The second is decided without
   * the old peer, which proves that no quorum still counts it when the spare begins to vote.
   */
  async replace(
    typedOld: string,
    typedSpare: string,
    options: api.ReplaceOptions = {},
  ): Promise<api.ReplaceReport> {
    const { chain, working } = this.init
    const { force, signal, onProgress } = options
    const [old, name] = [normalizeMemberName(typedOld), normalizeMemberName(typedSpare)]
    await this.#begin([old], signal)
    const seated = revokedNamed(chain.configuration, old) ?? memberNamed(chain.configuration, old)
    const isResumed =
      revokedNamed(chain.configuration, old)?.successorId === memberNamed(chain.configuration, name).id
    if (!isResumed) {
      if (!hasSeat(seated))
        throw new InvalidInputError(`${quoted(old)} holds no slot, so there is none to take over`)
      const spare = spareNamed(chain.configuration, name)
      await acrossTerms(working, (context) => this.#checkReplaceable(context, seated, spare, options))
      await this.#shutOut(old, { force, signal })
      const fill = (next: Configuration) => {
        const vacancy = defined(next.revoked?.find(({ id }) => id === seated.id))
        if (hasSeat(vacancy)) return withSuccessor(next, vacancy, name)
        if (vacancy.successorId === spare.id) return undefined
        throw new InvalidInputError(`the slot of ${quoted(old)} has meanwhile gone to another peer`)
      }
      await this.#amender.amend(fill, { force, signal })
    }

    const scrub = () =>
      acrossTerms(working, (context) =>
        new Scrub(context, { repair: true, areAwayForGood: force, signal, onProgress }).run(),
      )
    const outcomeOf = (report: api.ScrubReport) => {
      const health = report.peers.find((peer) => peer.name === name)
      const isWhole = !health?.damaged && report.unreadable.length === 0
      return { report, isWhole, isReachable: health?.reachable === true }
    }
    const first = outcomeOf(await scrub())
    // Try twice, because background maintenance may be rebuilding the same peer and disturb the first scrub.
    const { report, isWhole, isReachable } =
      first.isWhole && first.isReachable ? first : outcomeOf(await scrub())
    const again = 'run the same command again'
    if (!isReachable)
      throw new TooFewPeersError(`${name} has the slot, but is away; start it, and ${again}`, [name])
    if (!isWhole)
      throw new DamagedError(
        `${name} has the slot, but not all of its symbols; see "rwmesh scrub", and ${again}. ` +
          'If that cannot be mended, "rwmesh scrub --repair --force" lets it vote as it is',
      )
    return { old, name, epoch: chain.configuration.epoch, objects: report.objects, bytes: report.bytes }
  }

  async reshape(options: api.ReshapeOptions = {}): Promise<api.ReshapeReport> {
    const { chain, working } = this.init
    const { signal } = options
    const wanted = {
      code: options.code,
      add: normalizeMemberNames(options.add),
      remove: normalizeMemberNames(options.remove),
    }
    await this.#begin(wanted.remove, signal)
    const total = { objects: 0, bytes: 0 }
    for (let isWanted = false; !isWanted; ) {
      working()
      // A reshape that is under way comes first, whoever began it.
      const begin = async (next: Configuration) =>
        next.former || hasShape(next, wanted)
          ? undefined
          : this.#ifViable(withReshapeBegun(next, wanted), signal)
      const configuration = await this.#amender.amend(begin, { signal })
      isWanted = hasShape(configuration, wanted)
      const { objects, bytes } = await this.#finishReshape(configuration, options)
      total.objects += objects
      total.bytes += bytes
    }
    const { peers } = working()
    return { code: peers.code, epoch: chain.configuration.epoch, peers: peers.names(peers.slots), ...total }
  }

  /** Goes on with whatever change a member left half done. */
  async resume(signal: AbortSignal): Promise<void> {
    await this.#amender.finishProposal(signal)
    if (this.#reshapes === 0) await this.#finishReshape(this.init.chain.configuration, { signal })
  }

  async #finishReshape(configuration: Configuration, options: api.OperationOptions): Promise<Reshaping> {
    const { working, identity } = this.init
    if (configuration.members.some((member) => member.id === identity.id && isLeaving(member)))
      throw new NotAllowedError('the reshape under way removes this member, so another must finish it')
    const reshaping = new Reshaping(this.#amender, working, shapeOf(configuration).codedIn, options)
    this.#reshapes++
    await reshaping.run().finally(() => this.#reshapes--)
    return reshaping
  }

  /** Whoever removes a member deals the next key, and so must not be that member. */
  async #begin(removed: string[], signal?: AbortSignal): Promise<void> {
    const { chain, gossip, identity, allowed } = this.init
    allowed()
    await orAborted(gossip.reconcileAll(removed), signal)
    if (chain.configuration.members.some(({ id, name }) => id === identity.id && removed.includes(name)))
      throw new InvalidInputError(
        'a member cannot remove itself, or it would know the next key; do it from another',
      )
  }

  async #shutOut(name: string, options: api.ReplaceOptions): Promise<Configuration> {
    const { configuration } = this.init.chain
    // By id, since the name may go to a newcomer as soon as it is free.
    const { id } = revokedNamed(configuration, name) ?? memberNamed(configuration, name)
    const amendment = async (next: Configuration) => {
      if (!next.members.some((member) => member.id === id)) return undefined
      const draft = withoutMember(next, name)
      if (missingPeers(next) > 0) return draft
      // A peer that waits to be rebuilt has a slot, but is no help in reading.
      const { peers } = this.init.working()
      const { voters, refusals } = await findVoters(peers, options.signal, name)
      if (!peers.canRead(voters)) throw peers.shortage(refusals, options.force ? 'read' : 'write')
      return draft
    }
    return this.#amender.amend(amendment, options)
  }

  async #checkReplaceable(
    { peers }: Context,
    old: MemberEntry,
    spare: MemberEntry,
    { force, signal }: api.ReplaceOptions,
  ): Promise<void> {
    await this.init.links
      .to(spare.id)
      ?.ask('ping', {}, peers.init.term)
      .catch(({ message }: Refusal) => {
        throw new TooFewPeersError(`the spare must be running; ${spare.name}: ${message}`, [spare.name])
      })
    const { voters, refusals } = await findVoters(peers, signal, old.name)
    if (peers.suffice(voters, force ? 'read' : 'write')) return
    const error = peers.shortage(refusals, force ? 'read' : 'write')
    error.message += peers.canRead(voters)
      ? '; if those peers are gone for good, add --force'
      : `; a peer that still works can hand over with "rwmesh reshape --remove ${old.name} --add ${spare.name}"`
    throw error
  }

  /** Throws unless the new code's write quorum is there and has room: writes need it from the decision on. */
  async #ifViable(next: Configuration, signal?: AbortSignal): Promise<Configuration> {
    const { working, links } = this.init
    const holders = next.members.filter(({ slot }) => slot !== undefined)
    const seats = holders.map(({ id, name }) => ({ name, link: links.to(id) }))
    const peers = new Quorum({ ...working().peers.init, code: next.code, seats, ownSeat: undefined })
    const { voters, refusals, doubtedSpares } = await findVoters(peers, signal)
    const { bytes } = await survey(working(), signal)
    // A reshape cannot be undone, and a smaller k means more bytes on every peer.
    const growth = ({ formerSlot }: MemberEntry) =>
      bytes / next.code.k - (formerSlot === undefined ? 0 : bytes / working().code.k)
    const checkRoom = (seat: number) =>
      peers.ask(seat, 'room', { bytes: Math.max(0, Math.ceil(growth(defined(holders[seat])))) })
    for (const [seat, refusal] of (await new Poll(voters, checkRoom, working().clock).all(signal)).refusals)
      refusals.set(seat, refusal)
    // A doubted spare is cleared once it has a seat, which takes witnesses under both codes.
    const former = working().peers
    const formerVoters = doubtedSpares.length > 0 ? (await findVoters(former, signal)).voters : []
    for (const seat of doubtedSpares) {
      if (!canWitness(peers, voters, seat) || !canWitness(former, formerVoters, -1))
        refusals.set(
          seat,
          new Refusal(
            RefusalReason.REBUILDING,
            'its home was copied, and too few peers are here to clear it',
          ),
        )
    }
    const able = voters.filter((seat) => !refusals.has(seat))
    if (peers.suffice(able, 'write')) return next
    const error = peers.shortage(refusals, 'write')
    error.message = `under the new code, ${error.message}`
    throw error
  }
}

/** Who can vote, leaving out the member that is about to go. */
async function findVoters(peers: Quorum, signal?: AbortSignal, departing?: string) {
  const staying = peers.seats.filter((seat) => peers.name(seat) !== departing)
  const { answers, refusals } = await peers.poll('ping', {}, staying).all(signal)
  for (const seat of peers.seats) {
    if (!staying.includes(seat)) refusals.set(seat, beingRemoved())
    const { rebuilding, doubted } = answers.get(seat) ?? {}
    if (rebuilding)
      refusals.set(
        seat,
        new Refusal(RefusalReason.REBUILDING, `it waits to be ${doubted ? 'cleared' : 'rebuilt'}`),
      )
  }
  const voters = peers.seats.filter((seat) => !refusals.has(seat))
  return { voters, refusals, doubtedSpares: voters.filter((seat) => answers.get(seat)?.doubted) }
}

function normalizeMemberNames(typed: string[] = []): string[] {
  if (!Array.isArray(typed)) throw new InvalidInputError('members must be given as a list of names')
  return typed.map(normalizeMemberName)
}
