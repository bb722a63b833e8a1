import { statfs } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import type { StoreStatus } from '../../protocol/api.ts'
import type { Log } from '../../protocol/environment.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { listSetAside, removeSetAside } from './set-aside.ts'
import type { StrayFiles, Strays } from './stray-files.ts'

/** The pause grows while something waits to be freed. */
const FIRST_PAUSE_MS = 2000
const LONGEST_PAUSE_MS = 10 * 60_000
const IDLE_PAUSE_MS = 24 * 3600_000
/** A peer that has lost its rows does not know how much its rebuild will write, so it wants this much to spare. */
const SPARE_BYTES = 512 * 2 ** 20

type Standing = Pick<StoreStatus, 'self' | 'code' | 'peers' | 'reshaping'>

export interface LeftoversInit {
  directory: string
  strays: StrayFiles
  /** Pings the members. */
  status(signal: AbortSignal): Promise<Standing>
  log: Log
}

/** Frees what damage leaves behind, in the background: files that no row names, and databases that were set aside. */
export function startFreeingLeftovers(init: LeftoversInit): { stop(): Promise<void> } {
  const stopping = new AbortController()
  const { signal } = stopping
  const run = async () => {
    let waits = 0
    for (let pauseMs = FIRST_PAUSE_MS; ; ) {
      await sleep(pauseMs, undefined, { signal, ref: false })
      const isDone = await freeLeftovers(init, signal).catch(ignore)
      waits = isDone ? 0 : waits + 1
      pauseMs = isDone ? IDLE_PAUSE_MS : Math.min(FIRST_PAUSE_MS * 2 ** (waits / 2), LONGEST_PAUSE_MS)
    }
  }
  const running = run().catch(ignore)
  return {
    async stop() {
      stopping.abort()
      await running
    },
  }
}

/**
 * Gives whether nothing is left. Leftovers may be the last of some data, so they go only while r other peers vote, and
 * only once this peer is whole. Stray files go sooner if its rebuild would not fit beside them.
 */
export async function freeLeftovers(init: LeftoversInit, signal: AbortSignal): Promise<boolean> {
  const { directory, strays, status, log } = init
  const mayFree = async ({ bytes }: Strays) => {
    const { isCovered, isWhole } = judge(await status(signal))
    if (!isCovered || isWhole) return isCovered
    const { bavail, bsize } = await statfs(directory)
    return bavail * bsize < bytes + SPARE_BYTES
  }
  const { areFreed, ...found } = await strays.sweep(mayFree, signal)
  if (areFreed) log.info(found, 'freed symbol files that no row names')

  const setAside = await listSetAside(directory)
  if (setAside.length > 0) {
    const { isCovered, isWhole } = judge(await status(signal))
    // Each database was salvaged from the one before, so the first has the most, and the last the newest.
    if (isCovered) await removeSetAside(isWhole ? setAside : setAside.slice(1, -1))
    if (!isCovered || !isWhole) return false
    log.info({}, 'removed the damaged database, since this member is whole again')
  }
  return areFreed || found.count === 0
}

function judge({ self, code, peers, reshaping }: Standing): { isCovered: boolean; isWhole: boolean } {
  const voters = peers.filter(({ reachable, rebuilding }) => reachable && !rebuilding)
  const others = voters.filter(({ name }) => name !== self)
  return {
    // During a reshape, r peers of the new code may not have the objects yet.
    isCovered: !reshaping && others.length >= code.r,
    isWhole: voters.length > others.length || !peers.some(({ name }) => name === self),
  }
}
