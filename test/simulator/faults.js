import { withoutVote } from '../../dist/protocol/peer/vote-state.js'
import { openTables } from '../../dist/protocol/tables/tables.js'
import { Drive } from './drive.js'

const DAY_MS = 86_400_000

/** Makes the plan's faults strike at messages and disk steps, which is where they can do harm. */
export function unleash(world, plan) {
  const { chance, scheduler } = world
  const aWhile = () => chance.below(chance.pick([5, 50, 50, 500, 8000, 40_000]))
  const badMachine = () => world.peers[chance.pick(plan.badSlots)]
  const backups = new Map()

  const backUp = (machine) => backups.set(machine, { drive: machine.drive.image(), mark: machine.savedMark })

  function crash(machine) {
    world.crash(machine)
    if (chance.oneIn(3)) backUp(machine)
    scheduler.after(aWhile(), () => world.boot(machine))
  }

  /** `mark` is what the home's mark file goes back to, if the whole home is put back and not the store alone. */
  function replaceDrive(machine, drive, mark) {
    crash(machine)
    Object.assign(machine, {
      drive,
      wasRolledBack: true,
      savedMark: chance.oneIn(3) ? machine.savedMark : mark,
    })
    const place = plan.badSlots.indexOf(machine.slot)
    // The promises allow k − 1 rollbacks that a peer cannot see, and at least one that it can. Others are found at once.
    if (!plan.fleetChanges && place < plan.code.k - 1 && chance.oneIn(2)) return world.note('unseen rollback')
    drive.isCopy = true
    if (place >= Math.max(1, plan.code.k - 1)) drive.change([withoutVote(openTables(drive))])
  }

  const faults = {
    crash,
    partition(machine) {
      const others = world.machines.filter(() => !chance.oneIn(3))
      const ways = chance.pick([['out'], ['in'], ['out', 'in']])
      const cuts = others.flatMap(({ host }) =>
        ways.map((way) => (way === 'out' ? `${machine.host}>${host}` : `${host}>${machine.host}`)),
      )
      for (const cut of cuts) world.cuts.add(cut)
      scheduler.after(aWhile(), () => cuts.map((cut) => world.cuts.delete(cut)))
    },
    sleep(machine) {
      machine.wakesAt = scheduler.now + (chance.oneIn(8) ? 150_000 : aWhile())
    },
    'full disk'({ drive }) {
      drive.isFull = true
      scheduler.after(aWhile(), () => Object.assign(drive, { isFull: false }))
    },
    'clock jump'(machine) {
      machine.wallOffsetMs += chance.pick([-1, 1]) * chance.pick([1000, 3_600_000, 90 * DAY_MS])
    },
    'flipped bit in a file': () => badMachine().drive.flipBitInFile(),
    'flipped bit in a row': () => Object.assign(badMachine(), { hasRottenRows: true }).drive.flipBitInRow(),
    'lost block write': () => Object.assign(badMachine().drive, { losesNextWrite: true }),
    wipe: () => replaceDrive(badMachine(), new Drive(chance)),
    'restored backup'() {
      const machine = badMachine()
      const backup = backups.get(machine)
      if (backup) return replaceDrive(machine, backup.drive.image(), backup.mark)
      crash(machine)
      backUp(machine)
    },
    'duplicated home'() {
      const machine = world.peers[plan.badSlots[0]]
      if (machine.duplicate) return
      crash(machine)
      world.duplicate(machine)
    },
    'moved home'(machine) {
      for (const each of chance.oneIn(4) ? world.machines : [machine]) {
        crash(each)
        each.drive = each.drive.copy()
      }
    },
  }

  function maybeStrike(odds, ...machines) {
    if (plan.faults.length === 0 || !chance.oneIn(odds)) return
    const [name, machine] = [chance.pick(plan.faults), chance.pick(machines)]
    world.note(name, `at ${machine.id}`)
    faults[name](machine)
  }

  // Each member mostly stays with one of two machines that have the same identity.
  const reachesCopy = new Map()
  world.route = ({ host }, original) => {
    if (!reachesCopy.has(host) || chance.oneIn(30)) reachesCopy.set(host, chance.oneIn(2))
    return reachesCopy.get(host) ? original.duplicate : original
  }
  world.weather = plan.weather
  world.onDiskStep = (machine) => maybeStrike(2 * plan.stepsPerFault, machine)
  world.onMessage = (from, to, request) => {
    const { ping, hold, accept, commit } = request.bundle?.parts[0] ?? request
    if (!ping && !hold) maybeStrike(accept || commit ? plan.stepsPerFault / 2 : plan.stepsPerFault, from, to)
  }
}
