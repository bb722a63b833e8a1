import {
  CONFIGURATION_FORMAT,
  type Configuration,
  checkConfiguration,
  digestOf,
  missingPeers,
} from '../configuration.ts'
import { Consensus } from '../coordinator/consensus/consensus.ts'
import type { Context } from '../coordinator/context.ts'
import type { Identity } from '../environment.ts'
import {
  BusyError,
  InvalidInputError,
  NotAllowedError,
  OutcomeUnknownError,
  TooFewPeersError,
} from '../errors.ts'
import { MAX_AMENDMENT_ROUNDS, MAX_CONFIGURATION_BYTES } from '../limits.ts'
import { configurationId, successor, unusedRecord } from '../records.ts'
import { SignedConfiguration } from '../schema/index.ts'
import { dealKey } from '../sealing/shares.ts'
import { randomId } from '../support/ids.ts'
import { Locks } from '../support/locks.ts'
import { orAborted } from '../support/waiting.ts'
import { needsNewKey } from './amendments.ts'
import type { Chain } from './chain.ts'
import { Electorate } from './electorate.ts'
import type { Gossip } from './gossip.ts'

/** More than a signer's id and a signature take. */
const SIGNING_BYTES = 256

/** Drafts the next configuration, or gives undefined if none is needed. Called again after every decision. */
type Amendment = (next: Configuration) => Configuration | undefined | Promise<Configuration | undefined>

interface AmendOptions {
  /** Count the peers that are away as gone for good. */
  force?: boolean
  /** The change alters no quorum, so r peers may decide it, provided that any two sets of r peers overlap. */
  isMinor?: boolean
  signal?: AbortSignal
}

export interface AmenderInit {
  chain: Chain
  gossip: Gossip
  identity: Identity
  /** Throws if this member may not coordinate. */
  allowed(): Context
}

/** Decides configurations, one epoch at a time, under the quorums of the one before. */
export class Amender {
  readonly #turns = new Locks()

  constructor(private readonly init: AmenderInit) {}

  /** Returns the first configuration in which the amendment finds nothing to change. */
  amend(amendment: Amendment, options: AmendOptions = {}): Promise<Configuration> {
    const { chain, gossip, allowed } = this.init
    const amending = this.#turns.run('', async () => {
      for (let round = 0; round < MAX_AMENDMENT_ROUNDS; round++) {
        options.signal?.throwIfAborted()
        const present = chain.configuration
        const context = allowed()
        try {
          const draft = await amendment({
            ...present,
            format: CONFIGURATION_FORMAT,
            epoch: present.epoch + 1,
            previous: digestOf(present),
          })
          if (!draft) return present
          const json = await this.#complete(context, present, draft)
          await gossip.publish(await this.#decide(context, present, draft, json, options))
        } catch (error) {
          if (chain.configuration === present) throw error
        }
      }
      throw new BusyError('other changes of the fleet keep coming first; try again later')
    })
    return orAborted(amending, options.signal)
  }

  /** Puts into effect what a member proposed just before it vanished. */
  async finishProposal(signal?: AbortSignal): Promise<void> {
    const { chain, gossip, allowed } = this.init
    const { peers, clock, random } = allowed()
    const objectId = configurationId(chain.configuration.epoch + 1)
    const consensus = new Consensus(new Electorate(peers.init, chain), clock, random)
    const { record } = await consensus.read(objectId, signal)
    if (record.step > 0) await gossip.publish(SignedConfiguration.decode(record.sealed).json)
  }

  async #complete(context: Context, present: Configuration, draft: Configuration): Promise<string> {
    if (!draft.members.some(({ id }) => id === this.init.identity.id))
      throw new NotAllowedError(
        'the change removes this member, which would know the next key; another must make it',
      )
    let next = draft
    if (needsNewKey(present, draft)) {
      const keyring = missingPeers(present) > 0 ? undefined : await context.keys.keyring('write')
      const dealer = { sealShare: this.init.identity.sealShare, random: context.random }
      next = { ...draft, key: await dealKey(draft, keyring, dealer) }
    }
    checkConfiguration(next)
    const json = JSON.stringify(next)
    if (Buffer.byteLength(json) + SIGNING_BYTES > MAX_CONFIGURATION_BYTES)
      throw new InvalidInputError(
        `the list of members would be over its limit of ${MAX_CONFIGURATION_BYTES} bytes`,
      )
    return json
  }

  /** Returns what was decided, which may be a rival's proposal. */
  async #decide(
    { peers, clock, random }: Context,
    present: Configuration,
    draft: Configuration,
    json: string,
    { force, isMinor, signal }: AmendOptions,
  ): Promise<string> {
    if (missingPeers(present) > 0) {
      // There are no quorums yet, and no data.
      const [founder] = present.members
      if (founder?.id === this.init.identity.id) {
        // Its home may be a backup from before the store was complete, and it would then deal a second key.
        if (!force)
          await peers.ask(0, 'read', { objectId: configurationId(present.epoch + 1) }).catch(refuseAlone)
        return json
      }
      throw new NotAllowedError(
        `until all ${present.code.n} peers have joined, only ${founder?.name} can do that`,
      )
    }
    const base = unusedRecord(configurationId(present.epoch + 1))
    const electorate = new Electorate(peers.init, this.init.chain)
    const staying = peers.seats.filter((seat) => draft.members.some(({ name }) => name === peers.name(seat)))
    const needsOnlyR = force || (isMinor && 2 * peers.code.r > peers.code.n)
    for (const asked of [staying, peers.seats]) {
      const { answers, refusals } = await peers.poll('read', { objectId: base.objectId }, asked).all(signal)
      const outdated = [...answers.keys()].filter((seat) => peers.link(seat)?.epoch === 0)
      if (outdated.length > 0)
        throw new NotAllowedError(
          `the rwmesh of ${peers.names(outdated).join(', ')} is too old for a change of the fleet; upgrade it`,
        )
      electorate.unasked = peers.seats.filter((seat) => !asked.includes(seat))
      electorate.excused = needsOnlyR ? peers.seats.filter((seat) => !answers.has(seat)) : []
      if (electorate.suffice(answers.keys(), 'write')) break
      if (asked === peers.seats) throw peers.shortage(refusals, needsOnlyR ? 'read' : 'write')
    }

    const sealed = SignedConfiguration.encode(await this.init.chain.sign(json, 'proposal'))
    const proposal = { ...successor(base, randomId(random)), sealed }
    const decided = await new Consensus(electorate, clock, random).settle(base, proposal).catch((cause) => {
      throw new OutcomeUnknownError(
        `the change may or may not take effect (${cause.message}); try it again`,
        { cause },
      )
    })
    return SignedConfiguration.decode(decided.sealed).json
  }
}

function refuseAlone({ message }: Error): never {
  throw new TooFewPeersError(
    `the founder cannot decide: ${message}; start the laptops that have joined, or use --force`,
    [],
  )
}
