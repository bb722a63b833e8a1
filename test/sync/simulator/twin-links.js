import { PING_ALL_MS } from '../../../dist/protocol/limits.js'
import { Neighbourhood } from '../../../dist/protocol/member/neighbourhood.js'
import { ParcelHolder } from '../../../dist/protocol/parcels/holder.js'
import { RefusalReason, Request, Response } from '../../../dist/protocol/schema/index.js'
import { openTables } from '../../../dist/protocol/tables/tables.js'
import { admit } from '../../../dist/protocol/wire/admission.js'
import { Refusal } from '../../../dist/protocol/wire/refusal.js'
import { identityOf } from '../../simulator/identity.js'

const PIECE_BYTES = 256 * 1024

/**
 * The twin of one member's links and heartbeats, under the production `Neighbours` and `ParcelHolder`. Messages are
 * encoded and admitted as real ones are.
 */
export class TwinLinks {
  /** As of the last round of heartbeats. */
  hasWriteQuorum = false
  #answers = new Map()
  #links = new Map()

  constructor(world, run) {
    Object.assign(this, { world, run })
    for (const target of world.machines) {
      this.#links.set(target.id, {
        target,
        lastHeardMs: 0,
        responsive: false,
        offers: () => true,
        pieceBytes: () => PIECE_BYTES,
        batchBytes: () => 4 * PIECE_BYTES,
        ask: (kind, question, term) => this.#ask(target, kind, question, term),
      })
    }
    this.neighbours = new Neighbourhood({
      identity: identityOf(run.machine.id),
      chain: { configuration: world.configuration },
      links: this,
      presence: this,
      scheduler: { sentBytes: 0 },
    })
    const { machine } = run
    const disk = machine.drive.open((step, onQueued) => {
      if (machine.run === run) onQueued?.()
      return world.hop(run).then(step)
    })
    const clock = {
      now: () => world.scheduler.now + machine.wallOffsetMs,
      elapsed: () => world.scheduler.now,
    }
    this.parcels = new ParcelHolder({ neighbours: this.neighbours, disk, tables: openTables(disk), clock })
    void this.#beat()
  }

  answerOf(id) {
    return this.#answers.get(id)
  }

  async #beat() {
    const { world, run } = this
    await world.hop(run)
    for (;;) {
      const present = world.machines.filter((machine) => world.connects(run.machine, machine))
      const answerOf = ({ links }) => ({
        parcelsDigest: links.parcels.digestFor(run.machine.id) || undefined,
      })
      this.#answers = new Map(present.map((machine) => [machine.id, answerOf(machine.run)]))
      this.hasWriteQuorum = world.hasQuorum(run.machine, 'write')
      this.#noteWhoIsThere()
      await world.hop(run, PING_ALL_MS)
    }
  }

  #noteWhoIsThere() {
    for (const link of this.#links.values())
      link.responsive = this.world.connects(this.run.machine, link.target)
  }

  to(id) {
    return this.#links.get(id)
  }

  /** Other traffic may show who has come or gone before the next heartbeat does. */
  pingSoon() {
    const { world, run } = this
    if (world.chance.oneIn(2)) void world.hop(run, world.chance.below(50)).then(() => this.#noteWhoIsThere())
  }

  async #ask(target, kind, question, term) {
    const { world, run } = this
    const { chance, configuration } = world
    const server = target.run
    const encoded = Request.encode({ id: 1, storeId: configuration.storeId, term, [kind]: question })
    const arrives = () =>
      target.run === server &&
      world.connects(run.machine, target) &&
      (server === run || !chance.oneIn(world.weather.loss))
    await world.hop(run)
    const response = arrives() && (await server.links.#serve(run.machine, Request.decode(encoded)))
    await world.hop(run)
    const isAnswered = response && arrives()
    if (!isAnswered && chance.oneIn(8)) await world.hop(run, chance.below(5000))
    this.to(target.id).responsive = !!isAnswered
    if (!isAnswered) throw new Refusal(RefusalReason.AWAY, 'it does not answer')
    const { refusal, [kind]: answer } = Response.decode(response)
    if (refusal) throw new Refusal(refusal.reason, refusal.detail)
    return answer
  }

  /** Gives nothing if this member crashes first. */
  #serve(sender, request) {
    const { world, run } = this
    const log = { error: ({ cause }) => world.internalErrors.push(cause) }
    const answer = async () => {
      const kind = admit(world.configuration, sender.id, request)
      return { [kind]: await this.neighbours.answer(kind, request[kind], sender) }
    }
    this.to(sender.id).responsive = true
    return new Promise((resolve) => {
      run.onCrash.add(resolve)
      void answer()
        .catch((error) => ({
          refusal: run.machine.run === run ? Refusal.noting(error, log).reply : undefined,
        }))
        .then((response) => {
          run.onCrash.delete(resolve)
          resolve(Response.encode({ id: 1, ...response }))
        })
    })
  }
}
