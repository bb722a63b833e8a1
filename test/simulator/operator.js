import assert from 'node:assert/strict'
import { openTables } from '../../dist/protocol/tables/tables.js'
import { tolerantCode } from './plan.js'
import { checkClean, errorOf } from './workload.js'

/** Changes the fleet as operators would, several at once, and puts it in order afterwards. */
export class Operator {
  #newcomers = 0

  constructor(world, plan) {
    Object.assign(this, { world, plan, chance: world.chance })
    /** It is never removed, so that the checks have a member to work through. */
    this.keeper = world.machines[plan.code.n]
  }

  async runRandom() {
    const { world, plan, chance } = this
    let left = 1 + chance.below(3)
    let retries = 6
    const work = async () => {
      while (left > 0) {
        await world.scheduler.sleep(chance.below(chance.pick([60, 300, 300, 3000])))
        const { run, id, wakesAt } = chance.pick(world.machines.filter(({ role }) => role !== 'storage'))
        if (!run || wakesAt > world.scheduler.now) continue
        left--
        const kind = chance.pick(plan.fleetChanges)
        world.trace?.(`${world.scheduler.now} ${id} begins ${kind}`)
        const error = await errorOf(
          run,
          run.member.status().then((status) => this[kind](run.member, status)),
        )
        world.note(error ? `${kind} refused or cut short` : `${kind} done`, `${id} ${error?.message ?? ''}`)
        if (error && error.name !== 'InvalidInputError') checkClean(error, plan)
        if (error && retries-- > 0) left++
      }
    }
    await Promise.all(Array.from({ length: chance.pick([1, 2]) }, work))
  }

  reshape(member, status) {
    const { chance, plan } = this
    const holders = status.peers.filter(({ slot, revoked }) => slot !== undefined && !revoked)
    const add = this.#spares(status).filter(() => chance.oneIn(2))
    const remove = holders
      .filter(({ name }) => name !== status.self && chance.oneIn(4))
      .map(({ name }) => name)
    const n = holders.length + add.length - remove.length
    const spareDisks = plan.badSlots.length
    if (n <= spareDisks) return member.fleet.reshape()
    plan.hasReshaped = true
    return member.fleet.reshape({ code: tolerantCode(chance, n, spareDisks), add, remove })
  }

  revoke(member, { peers, clients }) {
    const names = [...peers, ...clients].map(({ name }) => name).filter((name) => name !== this.keeper.name)
    return member.fleet.revoke(this.chance.pick(names))
  }

  replace(member, status) {
    this.plan.hasReplaced = true
    return member.fleet.replace(
      this.chance.pick(status.peers).name,
      this.chance.pick(this.#spares(status)) ?? 'nobody',
    )
  }

  async join(member, _, force = false) {
    const name = `n${this.#newcomers++}`
    const { storeId, secret, role } = await member.invite({
      role: this.chance.pick(['member', 'storage']),
      force,
    })
    const { join, refusal } = await member.handle(name, { storeId, term: 0, join: { secret, name } })
    if (!join?.configuration)
      throw Object.assign(new Error(join?.errorMessage ?? refusal.detail), {
        name: join?.errorName ?? 'BusyError',
      })
    const { run } = this.world.add({ name, id: name, role }, JSON.parse(join.configuration))
    // It may crash first.
    await errorOf(run, run.member.checkIn())
    return name
  }

  /** With no faults left: every change must be able to finish, and all must agree on what was decided. */
  async restoreOrder() {
    const { world, plan, keeper } = this
    const { member } = keeper.run
    const checkIn = async () => {
      for (const { run } of [...world.machines, keeper]) await run?.member.checkIn()
      await world.scheduler.sleep(1000)
    }
    await checkIn()
    await member.coordinator.scrub({ repair: true })
    // A proposal that only a minority has accepted would otherwise take effect in the midst of what follows.
    await this.join(member, undefined, true).catch(async (error) => {
      // That proposal may have seated spares whose homes were moved. Upkeep would clear them within seconds.
      if (!/may be a copy/.test(error.message)) throw error
      await member.arrive()
      await this.join(member, undefined, true)
    })
    await member.coordinator.scrub({ repair: true })
    if (plan.endsInDisaster) await this.#destroyAllBut(await member.status())

    for (const { name, reachable } of (await member.status()).peers) {
      if (reachable) continue
      plan.hasReplaced = true
      await member.fleet.replace(name, await this.join(member, undefined, true), { force: true })
      world.note('forced replace')
    }
    await member.fleet.reshape()
    await checkIn()

    const { code, epoch, peers, margin, reshaping } = await member.status()
    assert.deepEqual(
      [reshaping, margin.read],
      [undefined, code.n - code.r],
      'the fleet is not at full strength',
    )
    Object.assign(world, { code, peers: peers.map(({ id }) => world.byId.get(id)) })
    const decided = new Map()
    for (const machine of world.machines) {
      for (const configuration of chainOf(machine)) {
        assert.deepEqual(
          configuration,
          decided.get(configuration.epoch) ?? configuration,
          'two configurations share an epoch',
        )
        decided.set(configuration.epoch, configuration)
      }
    }
    await this.#checkShutOut(decided.get(epoch) ?? world.configuration)
  }

  async #checkShutOut({ storeId, term = 1, members, revoked = [] }) {
    for (const { id } of revoked) {
      for (const { run } of this.world.peers)
        assert.ok((await run.member.handle(id, { storeId, term, share: {} })).refusal, `${id} gets a share`)
    }
    for (const machine of this.world.machines) {
      if (members.some(({ id }) => id === machine.id)) continue
      this.world.crash(machine)
      machine.isDestroyed = true
    }
  }

  /** Destroys peers until only r are left, of either code if a reshape is under way. */
  async #destroyAllBut({ peers }) {
    const { world, chance, keeper } = this
    for (const { id, reachable } of chance.shuffled(peers)) {
      const machine = world.byId.get(id)
      if (!reachable) continue
      world.crash(machine)
      machine.isDestroyed = (await keeper.run.member.status()).canRead
      world.boot(machine)
    }
  }

  #spares({ clients }) {
    return clients
      .filter(({ role, id }) => role !== 'client' && this.world.byId.has(id))
      .map(({ name }) => name)
  }
}

function chainOf({ drive }) {
  const { configurations } = openTables({ get: (key) => drive.rows.get(key), keys: drive.keys.bind(drive) })
  return configurations.keys(Infinity).flatMap((key) => JSON.parse(configurations.intact(key)?.json ?? '[]'))
}
