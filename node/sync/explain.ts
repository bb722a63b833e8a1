import { existsSync } from 'node:fs'
import { join } from 'node:path'
import type { Store } from '../../protocol/api.ts'
import { isWithin, printable, quoted } from '../../protocol/names.ts'
import type { PathReport, Place, Rule, Whereabouts } from '../api/sync.ts'
import { reasonOf } from './errors.ts'
import { heldRepositories, WHY_NOT_GIT, whyHeld } from './held-repositories.ts'
import type { FolderParts } from './parts.ts'
import { ancestorsOf, childOf, isReserved, OWN_FOLDER } from './plan/names.ts'
import { Repositories } from './plan/repositories.ts'
import { isLasting } from './plan/work-queue.ts'
import { readRules } from './rules/ignore-file.ts'
import { LeavingOut } from './rules/leaving-out.ts'
import { isOnDisk, statOnDisk } from './rules/on-disk.ts'
import { failureAt, isSkipped, lastingFailures } from './run/failures.ts'
import type { FolderRecord } from './state/registry-file.ts'
import { senderOf, whereaboutsOf } from './status.ts'

type Verdict = Pick<PathReport, 'state' | 'reason' | 'rule'>

export function placeOf({ directory, prefix }: FolderRecord, path: string): Place {
  return { directory, path, name: path === '' ? prefix : childOf(prefix, path) }
}

/** For a folder that the node does not keep in sync. Opening that would change its state, so only its rules are read. */
export async function explainIdle(
  store: Store,
  record: FolderRecord,
  path: string,
  signal?: AbortSignal,
): Promise<PathReport> {
  const { directory, id } = record
  const [place, stats] = [placeOf(record, path), statOnDisk(directory, path)]
  const ignoresCase = existsSync(join(directory, OWN_FOLDER, id, 'MARK'))
  const rules = new LeavingOut({ ...record, lines: readRules(directory), ignoresCase, isStored: () => false })
  const isFolder = stats?.isDirectory() ?? false
  const doubt = isInRepository(directory, path) ? WHY_NOT_GIT : rules.doubtOf(path, isFolder)
  const verdict: Verdict =
    whyLeftOut(rules, path, isFolder) ??
    (doubt === undefined
      ? {
          state: 'idle',
          reason: 'no rule leaves it out, but its folder is not added, and moves only with --once',
        }
      : { state: 'skipped', reason: doubt })
  const isStored = await holds(store, place.name, signal).catch(() => undefined)
  return { ...place, isHere: stats !== undefined, isStored, ...verdict }
}

function isInRepository(directory: string, path: string): boolean {
  const repositories = new Repositories([{ holds: (each) => isOnDisk(directory, each) }])
  repositories.update(childOf(path, 'HEAD'))
  return repositories.around(path) !== undefined
}

async function holds(store: Store, name: string, signal?: AbortSignal): Promise<boolean> {
  for await (const _ of store.list(name, { signal })) return true
  return false
}

/** What sync does with one path, and why. `hindrance` is what keeps the whole folder from syncing, if anything does. */
export function explainPath(parts: FolderParts, path: string, hindrance: string | undefined): PathReport {
  const { directory, trees, guard } = parts
  const stats = statOnDisk(directory, path)
  const isFolder =
    stats?.isDirectory() ?? (trees.remote.hasChildren(path) || trees.remote.get(path)?.kind === 'folder')
  const facts = { isHere: stats !== undefined, isStored: trees.commits.isStored(path) }
  const refusal = trees.refusedLinks.reasonAt(path)
  const verdict: Verdict =
    whyLeftOut(guard.leavingOut, path, isFolder) ??
    (refusal === undefined ? undefined : { state: 'left out', reason: `it is a link, and ${refusal}` }) ??
    whySkipped(parts, path, isFolder) ??
    howFar(parts, path, facts, hindrance)
  const waiting = verdict.state === 'waiting' && waitingAt(parts, path)
  return { ...placeOf(parts, path), ...facts, ...waiting, ...verdict }
}

function waitingAt(
  parts: FolderParts,
  path: string,
): Pick<PathReport, 'direction' | 'waitingUploads'> & Whereabouts {
  const { byStatus } = parts.trees
  if (byStatus.get('upload').has(path)) return { direction: 'up', ...whereaboutsOf(parts, path) }
  if (byStatus.get('download').has(path)) return { direction: 'down', ...senderOf(parts, path) }
  const inside = [...byStatus.get('upload')].filter((each) => isWithin(path, each) && !isSkipped(parts, each))
  return inside.length > 0 ? { waitingUploads: inside.length } : {}
}

function whyLeftOut(rules: LeavingOut | undefined, path: string, isFolder: boolean): Verdict | undefined {
  if (isReserved(path)) return { state: 'left out', reason: "the name is kept for sync's own files" }
  const rule = path === '' ? undefined : rules?.ruleFor(path, isFolder)
  return rule && { state: 'left out', reason: describeRule(rule), rule }
}

function describeRule({ source, pattern, file, line }: Rule): string {
  if (source === 'exclusion') return `it is under --exclude ${quoted(pattern)}`
  if (source === 'ignore file') return `line ${line} of ${file} is ${quoted(pattern)}`
  return `a default rule is ${quoted(pattern)}; to lift that, add the line !${printable(pattern)} to .rwmeshignore`
}

function whySkipped(parts: FolderParts, path: string, isFolder: boolean): Verdict | undefined {
  const { trees, queue } = parts
  const skipped = (reason: string): Verdict => ({ state: 'skipped', reason })
  const repository = trees.repositories.around(path)
  if (repository !== undefined) return skipped(whyHeld(parts, repository))
  for (const place of [...ancestorsOf(path), path]) {
    const local = trees.local.get(place)
    const inside = place === path ? '' : `it is inside ${quoted(place)}: `
    if (local?.blocked) return skipped(inside + local.blocked)
    if (local?.kind === 'link' && place !== path)
      return skipped(`${inside}that is a link, which sync never follows`)
  }
  const failure = failureAt(parts, path)
  const reason =
    queue.skips.get(path) ??
    (isLasting(failure) ? reasonOf(failure?.error) : trees.rules.doubtOf?.(path, isFolder))
  return reason === undefined ? undefined : skipped(reason)
}

function howFar(
  parts: FolderParts,
  path: string,
  { isHere, isStored }: Pick<PathReport, 'isHere' | 'isStored'>,
  hindrance: string | undefined,
): Verdict {
  const { trees, queue } = parts
  if (hindrance !== undefined) return { state: 'waiting', reason: hindrance }
  if (!isHere && !isStored && !trees.remote.holds(path))
    return { state: 'absent', reason: 'no rule leaves it out' }
  const isInside = (each: string) => isWithin(path, each)
  const skipped = [
    ...queue.skips.keys(),
    ...new Map(heldRepositories(parts)).keys(),
    ...lastingFailures(parts).map(([each]) => each),
  ].find(isInside)
  if (skipped !== undefined) return { state: 'incomplete', reason: `${quoted(skipped)} in it is skipped` }
  if ([...trees.byStatus.get('upload')].some(isInside) || (isHere && !isStored))
    return { state: 'waiting', reason: 'a change has yet to be sent' }
  if ([...trees.byStatus.get('download')].some(isInside) || !isHere)
    return { state: 'waiting', reason: 'a change has yet to be fetched' }
  return { state: 'synced', reason: 'no rule leaves it out' }
}
