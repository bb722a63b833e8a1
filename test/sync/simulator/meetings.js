const pairsOf = (group) => group.flatMap((one, at) => group.slice(0, at).map((other) => [one, other]))
const chainOf = (group) => group.slice(1).map((one, at) => [group[at], one])

/** Each gives the pairs of machines that reach each other. `all` and `syncing` come shuffled. */
const PATTERNS = {
  everybody: ({ all }) => pairsOf(all),
  nobody: () => [],
  pair: ({ syncing }) => pairsOf(syncing.slice(0, 2)),
  'any pair': ({ all }) => pairsOf(all.slice(0, 2)),
  chain: ({ syncing, chance }) => chainOf(syncing.slice(0, 3 + chance.below(3))),
  'two rooms': ({ all, chance }) => {
    const size = 1 + chance.below(all.length - 1)
    return [...pairsOf(all.slice(0, size)), ...pairsOf(all.slice(size))]
  },
  'r peers': ({ all, code }) => {
    const away = all.filter(({ slot }) => slot !== undefined).slice(code.r)
    return pairsOf(all.filter((machine) => !away.includes(machine)))
  },
  'some links': ({ all, chance }) => pairsOf(all).filter(() => chance.oneIn(2)),
}

/** Decides who can reach whom. */
export class Meetings {
  /** The machines that are cut off from all, whatever the meeting. */
  #outages = new Set()

  constructor(world, { code }, journal) {
    Object.assign(this, { world, code, journal, pairs: pairsOf(world.machines) })
  }

  /** Holds one meeting after another, for as long as `goesOn` says. */
  async wander(laptops, { meetingsMs, isMostlyApart, ending }, goesOn) {
    const { chance, scheduler, machines } = this.world
    const syncing = laptops.map(({ machine }) => machine)
    while (goesOn()) {
      const draw = () =>
        chance.pick(Object.values(PATTERNS))({
          all: chance.shuffled(machines),
          syncing: chance.shuffled(syncing),
          code: this.code,
          chance,
        })
      let pairs = draw()
      const isApart = ending === 'carrier' || (isMostlyApart && !chance.oneIn(8))
      if (isApart) while (this.quorumIn(pairs) === 'write') pairs = draw()
      const ms = 1 + chance.below(chance.pick(meetingsMs))
      this.hold(pairs)
      for (const machine of machines) {
        if (pairs.some((pair) => pair.includes(machine)) || !machine.run || !chance.oneIn(3)) continue
        this.journal.note('closed lid', machine.name, `for ${ms} ms`)
        machine.wakesAt = scheduler.now + ms
      }
      await scheduler.sleep(ms)
    }
  }

  hold(pairs) {
    const links = pairs.map(([one, other]) => `${one.name}-${other.name}`).join(' ')
    const isAll = pairs.length === pairsOf(this.world.machines).length
    this.journal.note(`meeting with ${this.quorumIn(pairs)} quorum`, '', isAll ? 'everybody' : links)
    this.pairs = pairs
    this.#apply()
  }

  gatherAll() {
    this.hold(pairsOf(this.world.machines))
  }

  /** Joins as many of the laptops as can be, in a room or in a chain, with no write quorum. Gives those. */
  holdWithoutQuorum(laptops) {
    const { chance } = this.world
    const join = chance.pick([pairsOf, chainOf])
    for (const group = chance.shuffled(laptops); group.length > 1; group.pop()) {
      const pairs = join(group.map(({ machine }) => machine))
      if (this.quorumIn(pairs) === 'write') continue
      this.hold(pairs)
      return group
    }
    return []
  }

  async isolate(machine, during) {
    this.#outages.add(machine)
    this.#apply()
    await during()
    this.#outages.delete(machine)
    this.#apply()
  }

  /** The best that any machine has: `write`, `read` or `no`. */
  quorumIn(pairs) {
    const peersOf = (machine) =>
      this.world.peers.filter(
        (peer) => peer === machine || pairs.some((pair) => pair.includes(peer) && pair.includes(machine)),
      )
    const most = Math.max(...this.world.machines.map((machine) => peersOf(machine).length))
    return most >= this.code.w ? 'write' : most >= this.code.r ? 'read' : 'no'
  }

  #apply() {
    const cutsOf = ([one, other]) => [`${one.id}>${other.id}`, `${other.id}>${one.id}`]
    const cuts = new Set(pairsOf(this.world.machines).flatMap(cutsOf))
    for (const pair of this.pairs)
      if (!pair.some((machine) => this.#outages.has(machine)))
        for (const cut of cutsOf(pair)) cuts.delete(cut)
    this.world.cut(cuts)
  }
}
