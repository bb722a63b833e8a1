import type { Configuration } from '../configuration.ts'
import type { Clock, Disk, RowChange } from '../environment.ts'
import { OutcomeUnknownError } from '../errors.ts'
import { PING_ALL_MS } from '../limits.ts'
import type { Link } from '../rpc/link.ts'
import type { Links } from '../rpc/links.ts'
import type { ConfigureReply, ConfigureRequest, SignedConfiguration } from '../schema/index.ts'
import { Locks } from '../support/locks.ts'
import { type Background, ignore } from '../support/waiting.ts'
import { notAMember } from '../wire/admission.ts'
import { Refusal } from '../wire/refusal.ts'
import type { Chain } from './chain.ts'

interface GossipInit {
  ownId: string
  chain: Chain
  links: Links
  disk: Disk
  clock: Clock
  background: Background
  /** Stores the row, notes the configuration in the chain, and puts it into effect. */
  install(next: Configuration, row: RowChange): Promise<void>
}

/** Spreads configurations. Whenever two members find that theirs differ, the one behind catches up. */
export class Gossip {
  readonly #locks = new Locks()
  readonly #queued = new Map<Link, Promise<void>>()
  readonly #noticed = new WeakMap<Link, { epochs: string; atMs: number }>()

  constructor(private readonly init: GossipInit) {}

  /** Brings both ends to the same configuration. Never rejects. Calls made before an exchange begins share it. */
  readonly reconcile = (link: Link): Promise<void> => {
    if (link.member.id === this.init.ownId) return Promise.resolve()
    const exchange = async () => {
      await undefined
      this.#queued.delete(link)
      await this.#exchange(link).catch(ignore)
    }
    const queued =
      this.#queued.get(link) ?? this.init.background.track(this.#locks.run(link.member.id, exchange))
    this.#queued.set(link, queued)
    return queued
  }

  /** Reconciles if the member's epoch differs. If that leaves the same difference, the next try waits for PING_ALL_MS. */
  readonly notice = (link: Link): void => {
    const { chain, clock } = this.init
    if (link.epoch === chain.configuration.epoch) return
    const now = { epochs: `${link.epoch}/${chain.configuration.epoch}`, atMs: clock.elapsed() }
    const last = this.#noticed.get(link)
    if (last?.epochs === now.epochs && now.atMs - last.atMs < PING_ALL_MS) return
    this.#noticed.set(link, now)
    void this.reconcile(link)
  }

  /** `except` names members that are not worth waiting for. */
  async reconcileAll(except: string[] = []): Promise<void> {
    await Promise.all(
      this.init.links.all.filter(({ member }) => !except.includes(member.name)).map(this.reconcile),
    )
  }

  /** Puts a decided configuration into effect, here and on all members that can be reached. */
  async publish(json: string): Promise<void> {
    const signed = await this.init.chain.sign(json, 'configuration')
    const { members }: Configuration = JSON.parse(json)
    if (!members.some(({ id }) => id === this.init.ownId)) return this.#handOver(signed, members)
    await this.#adopt([signed], true).catch((cause) => {
      const { message } = Refusal.from(cause)
      throw new OutcomeUnknownError(`the change may take effect, but this node cannot note it: ${message}`, {
        cause,
      })
    })
    await this.reconcileAll()
  }

  /** Fetches the configurations from before this member joined, which it may have to pass on. */
  async fillIn(): Promise<void> {
    const { chain, links, ownId } = this.init
    for (const link of links.all) {
      if (link.member.id === ownId || !link.responsive || !chain.trusts(link.member.id)) continue
      for (
        let lacking = 0;
        chain.firstLacking > lacking && chain.firstLacking <= chain.configuration.epoch;
      ) {
        lacking = chain.firstLacking
        await this.#ask(link, [], lacking - 1).catch(ignore)
      }
    }
  }

  /**
   * The sender may be unknown here, and prove with its offer that it is a member. A revoked sender gets the
   * configurations up to its revocation only.
   */
  async answer(senderId: string, { offered, afterEpoch }: ConfigureRequest): Promise<ConfigureReply> {
    const { chain } = this.init
    await this.#adopt(offered, false)
    const { epoch, members, revoked } = chain.configuration
    const isMember = members.some(({ id }) => id === senderId)
    const lastEpoch = isMember ? epoch : revoked?.find(({ id }) => id === senderId)?.revokedIn
    if (lastEpoch !== undefined)
      return { epoch: lastEpoch, configurations: chain.page(afterEpoch, lastEpoch) }
    // The sender may have joined in a later epoch. Tell it this node's epoch, so that it can offer the configurations
    // in between.
    if (afterEpoch > epoch) return { epoch, configurations: [] }
    throw notAMember()
  }

  /**
   * Publishes a configuration that revokes this member, which adopts it only from the answer of one that stays. A revoked
   * member tells nobody anything, so the others could be left with neither the decision nor a quorum to read it.
   */
  async #handOver(signed: SignedConfiguration, staying: Configuration['members']): Promise<void> {
    const { chain, links } = this.init
    const { epoch } = chain.configuration
    const offer = (link: Link) => this.reconcile(link).then(() => this.#ask(link, [signed], epoch))
    await Promise.allSettled(staying.flatMap(({ id }) => links.to(id) ?? []).map(offer))
  }

  async #exchange(link: Link): Promise<void> {
    const { chain } = this.init
    let offered: SignedConfiguration[] = []
    // The loop goes on only while one side reaches a new epoch, so a member that lies about its epoch cannot keep it
    // going.
    for (let [own, theirs] = [chain.configuration.epoch, 0]; ; ) {
      await this.#ask(link, offered, own)
      const { epoch } = chain.configuration
      const isCatchingUp = link.epoch > theirs && link.epoch < epoch
      if (link.epoch === epoch || (epoch === own && !isCatchingUp)) return
      own = epoch
      if (isCatchingUp) theirs = link.epoch
      offered = chain.page(link.epoch)
    }
  }

  async #ask(link: Link, offered: SignedConfiguration[], afterEpoch: number): Promise<void> {
    const { chain } = this.init
    const { epoch, configurations } = await link.ask('configure', { offered, afterEpoch }, 0)
    link.epoch = epoch
    await this.#adopt(configurations, chain.trusts(link.member.id))
  }

  /**
   * Adopts those that follow the present one. Older ones cannot be verified, so they are stored only with `takesPast`,
   * from a trusted member.
   */
  async #adopt(offered: SignedConfiguration[], takesPast: boolean): Promise<void> {
    const { chain, disk, install } = this.init
    if (offered.length === 0) return
    await this.#locks.run('', async () => {
      for (const signed of offered) {
        const next = chain.parse(signed)
        const { epoch } = chain.configuration
        if (!next || next.epoch > epoch + 1) return
        if (next.epoch > epoch) {
          if (!(await chain.isNext(signed, 'configuration'))) return
          await install(next, chain.rowOf(signed, next))
        } else if (takesPast && next.epoch === chain.firstLacking) {
          await disk.commit([chain.rowOf(signed, next)])
          chain.note(next)
        }
      }
    })
  }
}
