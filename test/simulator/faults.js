import { openTables } from '../../dist/protocol/tables/tables.js'
import { Drive } from './drive.js'

const DAY_MS = 86_400_000

/** Makes the plan's faults strike at messages and disk steps, which is where they can do harm. */
export function unleash(world, plan) {
  const { chance, scheduler } = world
  const aWhile = () => chance.below(chance.pick([5, 50, 50, 500, 8000, 40_000]))
  const badMachine = () => world.peers[chance.pick(plan.badSlots)]
  const backups = new Map()

  function crash(machine) {
    world.crash(machine)
    if (chance.oneIn(3)) backups.set(machine, machine.drive.copy())
    scheduler.after(aWhile(), () => world.boot(machine))
  }

  function replaceDrive(machine, drive) {
    crash(machine)
    machine.drive = drive
    machine.wasRolledBack = true
    // The promises allow k − 1 peers that nobody has found out yet. Any further ones are found out at once.
    if (!plan.fleetChanges && plan.badSlots.indexOf(machine.slot) < plan.code.k - 1) return
    drive.change([openTables(drive).meta.put('rebuilding', { value: 1 })])
  }

  const faults = {
    crash,
    partition(machine) {
      const others = world.machines.filter(() => !chance.oneIn(3))
      const ways = chance.pick([['out'], ['in'], ['out', 'in']])
      const cuts = others.flatMap(({ id }) =>
        ways.map((way) => (way === 'out' ? `${machine.id}>${id}` : `${id}>${machine.id}`)),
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
      if (backups.has(machine)) return replaceDrive(machine, backups.get(machine).copy())
      crash(machine)
      backups.set(machine, machine.drive.copy())
    },
  }

  function maybeStrike(odds, ...machines) {
    if (plan.faults.length === 0 || !chance.oneIn(odds)) return
    const [name, machine] = [chance.pick(plan.faults), chance.pick(machines)]
    world.note(name, `at ${machine.id}`)
    faults[name](machine)
  }

  world.weather = plan.weather
  world.onDiskStep = (machine) => maybeStrike(2 * plan.stepsPerFault, machine)
  world.onMessage = (from, to, request) => {
    const { ping, hold, accept, commit } = request.bundle?.parts[0] ?? request
    if (!ping && !hold) maybeStrike(accept || commit ? plan.stepsPerFault / 2 : plan.stepsPerFault, from, to)
  }
}
