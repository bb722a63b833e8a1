import { LARGE_FILE_BYTES } from '../../../dist/node/sync/limits.js'
import { FAULTS } from './faults.js'

/** What a seed's story is made of. It is the same for both kinds of world. A calm one has no faults, and nobody is away. A long one has more changes, and more often many laptops. */
export function planOf(chance, { isCalm, isLong }) {
  const code = chance.oneIn(3) ? { k: 1, r: 2, w: 2, n: 3 } : { k: 2, r: 3, w: 4, n: 5 }
  const largest = chance.oneIn(500) ? LARGE_FILE_BYTES + 100_000 : chance.oneIn(50) ? 300_000 : 10
  /**
   * `free`: all users change all paths. `lone`: each keeps to a sub-folder. `turns`: a user changes a file only after
   * receiving its last change. In the last two, no changes cross, so the end state is known exactly.
   */
  const sharing = chance.pick(['free', 'free', 'lone', 'turns'])
  const [opens, hasOddDisks] = [chance.oneIn(2), chance.oneIn(3)]
  const hasPlainWrites = sharing !== 'lone' && chance.oneIn(4)
  const count = chance.pick(
    isLong ? [2, 2, 2, 2, 3, 3, 3, 3, 4, 5] : [...Array(10).fill(2), 3, 3, 3, 3, 3, 3, 3, 3, 4, 5],
  )
  const size = Math.max(code.n + chance.pick([0, 0, 1, 2]), count)
  const places = chance.shuffled([...Array(size).keys()]).slice(0, count)
  const roleAt = (_, place) =>
    place >= code.n ? 'client' : places.includes(place) || chance.oneIn(2) ? 'member' : 'storage'
  const pausesMs = chance.pick([[300, 4000], [20, 300, 2000], sharing === 'turns' ? [1000] : [20, 300]])
  const hasMeetings = !isCalm && !chance.oneIn(5)
  const isRough = !isCalm && chance.oneIn(3)
  const mayLoseState = !isCalm && chance.oneIn(8)
  const hasNeighbours = !chance.oneIn(12)
  const hasGrowingFile = sharing === 'free' && !isCalm && chance.oneIn(40)
  const isWanted = (fault) => {
    if (fault === 'lost state') return mayLoseState && sharing === 'free'
    // Its file is large, and is changed whoever's turn it is.
    if (fault.startsWith('rewrite and growth')) return hasGrowingFile
    return !hasGrowingFile && chance.oneIn(2)
  }
  return {
    code,
    roles: Array.from({ length: size }, roleAt),
    weather: {
      messageMs: chance.pick([3, 30]),
      diskMs: 2,
      disorder: 8,
      ...(isRough && { loss: 100, doubt: 8 }),
    },
    isCalm,
    sharing,
    /** Whether users also make private paths open again. */
    opens,
    /** A user who renames a private file on a disk without modes may put it in the place of an open one. */
    keepsSecrets: !opens && !hasPlainWrites && !mayLoseState && (sharing === 'lone' || !hasOddDisks),
    hasRepositories: chance.oneIn(8),
    /** By `put`, `patch`, `rm`, `mv` and `restore`. */
    hasPlainWrites,
    /** Whether files and folders use the same names. Sync leaves it to the user if a `put` makes such a clash. */
    hasClashes: !hasPlainWrites && sharing !== 'turns' && !chance.oneIn(4),
    sizes: [9, 9, 9, 10, largest],
    hasLargeFiles: largest > 10 || hasGrowingFile,
    /** Of each user. */
    actions: Math.ceil(
      (chance.oneIn(20) ? 30 + chance.below(30) : 6 + chance.below(12)) / count / (isLong ? 1 : 2.5),
    ),
    pausesMs,
    faults: isCalm || (chance.oneIn(4) && !hasGrowingFile) ? [] : Object.keys(FAULTS).filter(isWanted),
    /** Absent if everybody always reaches everybody. */
    meetingsMs: hasMeetings ? [Math.max(...pausesMs), 3 * Math.max(...pausesMs), 3000] : undefined,
    isMostlyApart: chance.oneIn(2),
    /** Whether all have met before the users begin. */
    beginsSettled: sharing !== 'free' || !hasMeetings || chance.oneIn(2),
    /** What follows the users' work, before all meet again. */
    ending: isCalm ? undefined : chance.pick([undefined, 'no quorum', 'no quorum', 'carrier']),
    /** The last laptop goes for good as soon as its user is done. */
    hasLeaver: !isCalm && sharing !== 'turns' && chance.oneIn(5),
    /** When all is in sync, a laptop loses its state, and the users go on. That must cost no conflict. */
    losesStateAtRest: mayLoseState && sharing !== 'free',
    hasNeighbours,
    laptops: places.map((place, index) => ({
      place,
      isDirect: hasNeighbours && !(index === 1 && chance.oneIn(count > 2 ? 4 : 12)),
      tickMs: chance.pick([1, 4, 2000]),
      diskMs: chance.pick([2, 20]),
      canSwap: !chance.oneIn(4),
      isWatched: !chance.oneIn(8),
      isSilent: chance.oneIn(12),
      umask: hasOddDisks && chance.oneIn(3) ? 0o077 : 0o022,
      keepsModes: !(hasOddDisks && chance.oneIn(3)),
    })),
  }
}
