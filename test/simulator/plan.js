const CRASH_FAULTS = ['crash', 'partition', 'sleep', 'full disk', 'clock jump']
const ROT_FAULTS = ['flipped bit in a file', 'flipped bit in a row', 'lost block write']
const OPERATIONS = [
  'put',
  'put',
  'patch',
  'patch',
  'get',
  'get',
  'remove',
  'move',
  'list',
  'old',
  'restore',
  'refresh',
  'scrub',
  'stat',
  'history',
]

function someCode(chance, n, spareDisks = 0) {
  const most = n - spareDisks
  const k = 1 + chance.below(chance.oneIn(4) ? most : Math.ceil(most / 2))
  const r = k + chance.below(most - k + 1)
  return { k, r, w: k + n - r, n }
}

/** Mostly one that can do without a peer, or few changes of the fleet would get through the faults. */
export function tolerantCode(chance, n, spareDisks) {
  const codes = [0, 1, 2, 3].map(() => someCode(chance, n, spareDisks))
  return codes.find(({ r, w }) => r < n && w < n) ?? codes[0]
}

/** All that a seed fixes before it starts. Each seed has only some of the faults and operations. */
export function planOf(chance) {
  const some = (items) => items.filter(() => chance.oneIn(2))
  const changesFleet = chance.oneIn(3)
  const n = chance.pick(
    chance.oneIn(4) ? [1, 4, 4, 5, 5, 5, 6] : changesFleet ? [3, 3, 4] : [2, 2, 3, 3, 3, 3, 4],
  )
  const code = changesFleet ? tolerantCode(chance, n) : someCode(chance, n)
  const { r } = code

  // The promises hold for n − r peers with bad disks. A reckless seed has more, and may see errors.
  const isReckless = !changesFleet && chance.oneIn(16)
  const slots = chance.shuffled(Array.from({ length: n }, (_, slot) => slot))
  const badSlots = isReckless
    ? slots
    : chance.oneIn(3)
      ? slots.slice(0, changesFleet ? Math.min(1, n - r) : n - r)
      : []
  const diskFaults = isReckless
    ? ['flipped bit in a file', 'lost block write', ...some(['flipped bit in a row'])]
    : // With r < w, a read may miss every peer that knows which of the two votes, and be out of date.
      !changesFleet && r >= code.w && chance.oneIn(3)
      ? ['duplicated home']
      : chance.oneIn(3)
        ? ['wipe', 'restored backup', 'restored backup']
        : some([...ROT_FAULTS, 'wipe', 'restored backup'])

  // In a duel, writers race for one small object, and leases run out too fast to keep them apart.
  const isDuel = chance.oneIn(3)

  const plan = {
    code,
    clockRate: isDuel ? 10_000 : 1,
    pausesMs: isDuel ? [1, 10] : [1, 10, 100, 6000],
    blockBytes: chance.pick([8, 16, 64]),
    treeFanout: chance.pick([2, 3]),
    roles: [
      ...slots.map(() => (chance.oneIn(6) ? 'storage' : 'member')),
      'client',
      ...some(['client']),
      ...(changesFleet ? ['member', ...some(['member', 'storage'])] : []),
    ],
    // A revoked peer is one bad disk more.
    fleetChanges: changesFleet && [
      'reshape',
      'reshape',
      ...some(['join', ...(badSlots.length > 0 ? [] : ['revoke', 'replace', 'replace'])]),
    ],
    endsInDisaster: changesFleet && badSlots.length === 0 && chance.oneIn(3),
    encodesMessages: chance.oneIn(16),
    historyDays: chance.pick([30, 30, 30, 0]),
    scrubDays: chance.oneIn(6) ? 7 : 0,
    upkeep: chance.oneIn(15) ? 'throughout' : chance.oneIn(7) ? 'afterwards' : 'none',
    names: ['a', 'b', 'c'].slice(0, chance.pick(isDuel ? [1, 1, 2] : [1, 2, 2, 3])),
    workers: chance.pick(isDuel ? [3, 4] : [1, 2, 2, 3]),
    operationCount: chance.pick([5, 6, 7, 8, 10, 18]) + (changesFleet ? 6 : 0),
    operations: ['put', 'get', ...some(OPERATIONS), ...some(['patch', 'move'])],
    maxStripes: isDuel ? 0 : chance.pick([1, 3, 6, 6, 14, 40]),
    weather: {
      messageMs: chance.pick([2, 5, 20]),
      diskMs: chance.pick([1, 3, 10]),
      loss: chance.pick([0, 0, 100, 25, changesFleet ? 0 : 10]),
      duplication: chance.pick([0, 0, 15]),
      lateness: chance.pick([0, 50, 10]),
    },
    faults: [
      ...some(CRASH_FAULTS),
      ...some(['crash']),
      ...(chance.oneIn(4) ? ['moved home'] : []),
      ...(badSlots.length > 0 ? [...diskFaults, ...diskFaults] : []),
    ],
    stepsPerFault: chance.pick([20, 50, 150]) * (changesFleet ? 3 : 1),
    badSlots,
    isReckless,
  }
  return !isDuel && chance.oneIn(6) ? onSlowLines(plan, chance) : plan
}

/** Each write gets a label as its attribute, which `history` must show. Deletions also follow deletions and renames. */
export function withLabels(plan) {
  return { ...plan, hasLabels: true, operations: [...plan.operations, 'remove', 'move', 'history'] }
}

/** Objects that take many pieces and some seconds, so that faults strike between checkpoints. */
function onSlowLines(plan, chance) {
  const someKbit = () => chance.pick([256, 256, 1000, 5000])
  const lines = plan.roles.map(() =>
    chance.oneIn(3)
      ? undefined
      : { upKbit: someKbit(), downKbit: someKbit(), delayMs: chance.pick([0, 10, 75]) },
  )
  const slow = {
    ...plan,
    lines,
    blockBytes: 1024,
    maxStripes: chance.pick([40, 100]),
    operations: [...plan.operations, 'put', 'patch'],
    stepsPerFault: 2 * plan.stepsPerFault,
  }
  if (!chance.oneIn(3)) return slow
  // With nothing wrong but the speed, every operation must succeed.
  const weather = { messageMs: plan.weather.messageMs, diskMs: plan.weather.diskMs }
  const roles = plan.roles.slice(0, plan.code.n + 1)
  const sound = { faults: [], badSlots: [], isReckless: false, fleetChanges: false, endsInDisaster: false }
  return { ...slow, ...sound, weather, roles, mustSucceed: true }
}
