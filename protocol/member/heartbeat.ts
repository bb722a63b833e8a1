import type { Disk, Log, Network } from '../environment.ts'
import type { Peer } from '../peer/peer.ts'
import type { Incarnations } from '../rpc/incarnations.ts'
import type { Links } from '../rpc/links.ts'
import type { Mark } from '../schema/index.ts'
import type { Notifier } from '../support/notifier.ts'
import type { Tables } from '../tables/tables.ts'
import type { Presence } from './presence.ts'

interface HeartbeatInit {
  ownId: string
  links: Links
  incarnations: Incarnations
  presence: Presence
  peer: Peer | undefined
  commits: Notifier
  onMark?: (mark: Mark) => Promise<void>
  network: Network
  disk: Disk
  tables: Tables
  log: Log
}

/** What a member does with the answers to each round of pings. */
export class Heartbeat {
  #toldMark: Mark | undefined
  #ranTwice = false

  constructor(private readonly init: HeartbeatInit) {}

  async followUp(): Promise<void> {
    const { ownId, presence, network, commits, log } = this.init
    for (const id of presence.answeredByCopy) if (id !== ownId) network.turnToOther?.(id)
    const runsTwice = presence.runsTwice(ownId)
    if (runsTwice && !this.#ranTwice)
      log.error({}, 'another node is running with this identity; stop one of the two')
    this.#ranTwice = runsTwice
    // A peer's nudge reaches only one of the two nodes, so each has to look for changes by itself.
    if (runsTwice) commits.notify()
    await this.saveMarks()
  }

  /** Saves each peer's mark and incarnation, so that this member can detect a rollback even after its own restart. */
  async saveMarks(): Promise<void> {
    const { ownId, links, incarnations, peer, onMark, disk, tables } = this.init
    const changes = links.all.flatMap(({ member: { id }, mark }) =>
      mark && id !== ownId && !isSame(mark, tables.marks.intact(id)) ? tables.marks.put(id, mark) : [],
    )
    changes.push(...incarnations.unsaved)
    if (changes.length > 0) await disk.commit(changes)

    const mark = peer?.mark
    if (!mark || isSame(mark, this.#toldMark)) return
    await onMark?.(mark)
    this.#toldMark = mark
  }
}

function isSame(mark: Mark, other: Mark | undefined): boolean {
  return mark.runId === other?.runId && mark.changes === other.changes
}
