import { quoted } from '../../../protocol/names.ts'
import { defined } from '../../../protocol/support/defined.ts'
import { extended } from '../../../protocol/support/extended.ts'
import { LARGE_FILE_BYTES } from '../limits.ts'
import { lastNameOf } from './edits.ts'
import type { Local, Remote, Synced } from './entries.ts'
import {
  contentTrait,
  identityTrait,
  looksSame,
  mayBeUnchanged,
  sharesContent,
  sharesMetadata,
  sizeTrait,
} from './entries.ts'
import { ancestorsOf, isReserved, whyUnfit } from './names.ts'
import type { Step } from './steps.ts'
import type { Trees } from './trees.ts'
import { hasSeen } from './vectors.ts'

const FORGET: Step = { do: 'record', synced: undefined }
const FILE_AND_FOLDER = 'it is both a file and a folder; rename one of them'
const LINK_FOR_FOLDER =
  'it is a link in the place of a folder that is left out; to leave it out too, drop the slash at the end of that rule'

/** Pure. It compares versions and contents, and never asks which time is later. */
export function nextStep(trees: Trees, path: string): Step | undefined {
  return planContent(trees, path) ?? skipUnsent(trees, path) ?? planPrivacy(trees, path)
}

/** An edit that was made before a rule put it in doubt. */
function skipUnsent(trees: Trees, path: string): Step | undefined {
  const { entry, version } = trees.replica.held.get(path) ?? {}
  const isUnsent = entry && version === undefined && trees.local.get(path)
  return isUnsent ? skipForDoubt(trees, path, entry.kind === 'folder') : undefined
}

function planPrivacy(trees: Trees, path: string): Step | undefined {
  const local = trees.local.get(path)
  if (!local || trees.repositories.around(path) !== undefined) return undefined
  if (trees.privacy.nextNote(path, local)) return { do: 'setPrivacy', local }
  if (!trees.privacy.isUnsent(path, local.kind)) return undefined
  // An edit with the same content moves none of it.
  if (trees.isRemoteUnchanged(path)) return noteEdit(trees, path, local)

  // A folder with files has no object, so one of them tells of it. A small one is the least work for all.
  const canTell = (inner: string) =>
    trees.local.get(inner) !== undefined &&
    trees.isRemoteUnchanged(inner) &&
    !trees.leavesAlone(inner, false) &&
    !planContent(trees, inner)
  const from =
    trees.remote.findUnder(path, (inner, { size }) => size <= LARGE_FILE_BYTES && canTell(inner)) ??
    trees.remote.findUnder(path, canTell)
  const teller = trees.local.get(from ?? '')
  const step = from !== undefined && teller ? noteEdit(trees, from, teller) : undefined
  return from !== undefined && step?.do === 'noteEdit' ? { do: 'notePrivacy', from, note: step } : undefined
}

function planContent(trees: Trees, path: string): Step | undefined {
  const [local, remote, synced] = [trees.local.get(path), trees.remote.get(path), trees.synced.get(path)]
  if (!local && !remote && !synced) return undefined
  const isInRepository = trees.repositories.around(path) !== undefined
  if (isInRepository || (!local && trees.rules.leavesOut(path, (remote ?? synced)?.kind === 'folder'))) {
    return synced && !synced.detached ? { do: 'record', synced: { ...synced, detached: true } } : undefined
  }

  const blocked = ancestorsOf(path).find((folder) => trees.local.get(folder)?.blocked)
  if (blocked !== undefined) return { do: 'wait', on: blocked }
  if (local?.blocked) return { do: 'skip', reason: local.blocked }

  if (remote?.isTooNew) return { do: 'skip', reason: 'a later release wrote it; upgrade rwmesh' }
  if (remote?.crossing === 'unclear') return { do: 'hashRemote', remote }

  // A folder has no content, so its very next version only tells of its mode, which does not beat a deletion.
  const isTouched =
    synced?.kind === 'folder' &&
    remote?.kind === 'folder' &&
    synced.version > 0 &&
    remote.edit.count === (trees.replica.held.get(path)?.count ?? -1) + 1 &&
    remote.version !== synced.version
  if (isTouched && local?.kind !== 'folder')
    return { do: 'record', synced: { ...synced, version: remote.version } }

  if (trees.refusedLinks.reasonAt(path) !== undefined) return undefined
  if (!local) return remote ? planAbsent(trees, path, remote, synced) : synced && FORGET
  return local.kind === 'folder'
    ? planFolder(trees, path, local, remote, synced)
    : planFile(trees, path, local, remote, synced)
}

function planAbsent(trees: Trees, path: string, remote: Remote, synced?: Synced): Step {
  if (synced && isDeletedHere(trees, path)) {
    const [hider] = trees.hiddenByTrait.get(identityTrait(synced))
    if (hider !== undefined)
      return { do: 'skip', reason: `it stays in the store until ${quoted(hider)} is renamed`, on: hider }
    const [newName] = trees.addedByTrait.get(identityTrait(synced))
    if (newName !== undefined && skipForDoubt(trees, newName, false))
      return {
        do: 'skip',
        reason: `it stays in the store while ${quoted(newName)} is held back`,
        on: newName,
      }
    const traits = synced.size > 0 ? [identityTrait, contentTrait, sizeTrait] : [identityTrait]
    const newcomers = traits.map((trait) => trees.addedByTrait.get(trait(synced)))
    if (newName !== undefined && awaitsPlainDeletion(trees, newName)) return { do: 'wait', on: newName }
    const replacing = [trees.addedByTrait.get(identityTrait(synced))]
    return (
      waitForNewName(trees, newcomers, ['noteRename', 'hashLocal', 'record']) ??
      // It was renamed onto another file, and the deletion must name the edit that comes of that.
      waitForNewName(trees, replacing, ['noteEdit', 'hashRemote', 'download']) ?? { do: 'noteDeletion' }
    )
  }

  if (synced && mayBeUnchanged(synced, remote)) return passOverTouch(synced, remote)

  if (isOwnUnstored(trees, path, remote)) return { do: 'abandonEdit' }
  if (isReserved(path)) return { do: 'skip', reason: "the name is kept for sync's own files" }
  const unfit = whyUnfit(path, trees.rules)
  if (unfit !== undefined) return { do: 'skip', reason: unfit }

  const origin = trees.originOf(path, remote)
  const moved = origin === undefined ? undefined : movedInStore(trees, origin, remote)
  const mayBeSame = moved?.size === remote.size && (remote.hash ?? moved.hash) === moved.hash
  for (const place of [...ancestorsOf(path), path]) {
    const kind = trees.local.get(place)?.kind ?? 'folder'
    if (kind !== 'folder')
      return { do: 'skip', reason: `${quoted(place)} is a ${kind} here, not a folder`, on: place }
    const rival = trees.rivalOf(place)
    if (rival !== undefined && !(moved && mayBeSame && place === path && rival === origin)) {
      return { do: 'skip', reason: `this disk cannot tell ${quoted(place)} from ${quoted(rival)}`, on: rival }
    }
  }

  if (remote.kind === 'folder') return { do: 'makeFolder', remote }
  if (trees.remote.hasChildren(path))
    return waitForDeletions(trees, path) ?? makeWayForFolder(trees, path, remote)
  if (origin !== undefined) {
    if (mayBeSame && !remote.hash) return { do: 'hashRemote', remote, like: origin }
    if (moved && sharesContent(moved, remote)) return { do: 'moveLocal', from: origin, synced: moved, remote }
    const isUnread = trees.local.get(origin)?.kind === 'file' && !trees.local.get(origin)?.hash
    if (isUnread && nextStep(trees, origin)?.do === 'hashLocal') return { do: 'wait', on: origin }
  }
  const executable = remote.executable ?? false
  return { do: 'download', remote, executable, isConflict: false, like: origin ?? remote.edit.from?.path }
}

function planFolder(trees: Trees, path: string, local: Local, remote?: Remote, synced?: Synced) {
  const hasLocalChildren = trees.local.hasChildren(path)
  const hasRemoteChildren = trees.remote.hasChildren(path)
  if (remote && remote.kind !== 'folder') return planFolderAgainstFile(trees, path, local, remote)
  if (remote) {
    if (hasLocalChildren && hasRemoteChildren) return { do: 'dropFolderEntry' } satisfies Step
    if (trees.isRemoteUnchanged(path) && !synced?.detached) return undefined
    return { do: 'record', synced: { ...local, version: remote.version } } satisfies Step
  }
  if (synced && synced.kind !== 'folder') return FORGET
  if (hasLocalChildren || hasRemoteChildren || (synced && local.occupied)) return undefined
  return (synced ? { do: 'removeLocal', local } : noteEdit(trees, path, local)) satisfies Step
}

function planFolderAgainstFile(trees: Trees, path: string, local: Local, remote: Remote): Step {
  if (isDeletedHere(trees, path)) return { do: 'noteDeletion' }
  const synced = trees.synced.get(path)
  if (synced && mayBeUnchanged(synced, remote)) return passOverTouch(synced, remote)
  const isLeaving = (inner: string) =>
    ['removeLocal', 'hashLocal', 'wait'].includes(nextStep(trees, inner)?.do ?? '')
  const leaving = trees.local.findUnder(path, isLeaving)
  if (leaving !== undefined) return { do: 'wait', on: leaving }
  if (trees.local.hasChildren(path) || trees.remote.hasChildren(path)) {
    return (
      waitForDeletions(trees, path) ?? skipForUnseenLink(trees, path) ?? makeWayForFolder(trees, path, remote)
    )
  }
  if (local.occupied) return { do: 'skip', reason: FILE_AND_FOLDER }
  // A folder that the user has just made must not vanish for a link that may then be refused.
  return (synced ? undefined : skipForUnseenLink(trees, path)) ?? { do: 'removeLocal', local }
}

function planFile(
  trees: Trees,
  path: string,
  local: Local,
  remote?: Remote,
  synced?: Synced,
): Step | undefined {
  const isFolderInStore = remote?.kind === 'folder' || trees.remote.hasChildren(path)
  if (isFolderInStore) {
    if (local.kind === 'link' && trees.rules.leavesOut(path, true))
      return { do: 'skip', reason: LINK_FOR_FOLDER }
    const waiting = waitForDeletions(trees, path)
    if (waiting) return waiting
    if (remote?.kind === 'folder' && isDeletedHere(trees, path)) return { do: 'noteDeletion' }
    if (remote?.kind !== 'folder' && remote?.author) return makeWayForFolder(trees, path, remote)
  }
  const object = remote?.kind === 'folder' ? undefined : remote

  if (object && synced && trees.isRemoteUnchanged(path)) {
    if (!sharesMetadata(local, synced)) return noteEdit(trees, path, local)
    if (!local.hash) return { do: 'hashLocal', local }
    if (local.hash !== synced.hash) return noteEdit(trees, path, local)
    if (synced.isBehind) return { do: 'record', synced: { ...synced, version: 0, isBehind: undefined } }
    const isNoted =
      looksSame(local, synced) && local.unsure === synced.unsure && object.bodyId === synced.bodyId
    if (isNoted && !synced.detached) return undefined
    return { do: 'record', synced: extended(local, { version: object.version, bodyId: object.bodyId }) }
  }

  // Another synced file was renamed to here. That beats a deletion, even if it holds the same.
  const isOther = synced !== undefined && synced.identity !== local.identity
  if (!object && isOther && trees.goneByTrait.get(identityTrait(local)).size > 0) return FORGET
  if (!local.hash && (local.size === synced?.size || local.size === object?.size))
    return { do: 'hashLocal', local }
  const isEdited = !sharesContent(local, synced)
  if (object) return planAgainstNewVersion(trees, path, local, object, isEdited)
  if (!isEdited && !hasLost(trees, path)) return planRemoval(trees, path, local, synced)
  // In a directory that came from a backup, this may be an old state of a file that others have deleted since.
  const mayBeStale = synced?.detached && synced.version === 0 && synced.kind !== 'folder'
  if (isFolderInStore || mayBeStale) return { do: 'setLocalAside' }
  // An edit beats a deletion: the file goes up as a new one.
  return synced ? FORGET : planNewFile(trees, path, local)
}

/** For a file that another member has deleted or renamed. */
function planRemoval(trees: Trees, path: string, local: Local, synced?: Synced): Step {
  // A backup has brought back the old name of a file that was renamed here, and has taken the new one.
  const ownNewName = trees.replica.held.get(path)?.to?.path
  if (
    ownNewName !== undefined &&
    !trees.local.get(ownNewName) &&
    nextStep(trees, ownNewName)?.do === 'abandonEdit'
  )
    return { do: 'wait', on: ownNewName }
  const waiting = waitForOtherHalf(trees, path)
  if (waiting) return waiting
  const newNames = [synced?.bodyId ?? '', contentTrait(local), `/${path}`].map((key) => trees.wanted.get(key))
  // If it was edited as well as renamed, the download takes from it what has not changed.
  return (
    waitForNewName(trees, newNames, ['moveLocal', 'hashRemote', 'download']) ?? { do: 'removeLocal', local }
  )
}

/** The old name of a renamed file stays until the new one is here, unless the new one may be waiting for the room. */
function waitForOtherHalf(trees: Trees, path: string): Step | undefined {
  const { replica } = trees
  const deletion = replica.deletionAt(path)
  const to =
    deletion &&
    replica.lacksNewName(path, deletion) &&
    lastNameOf(deletion, (each) => replica.deletionAt(each))
  if (!to) return undefined
  const waiting: Step = { do: 'wait', on: to.path }
  if (!hasSeen(trees.remote.get(to.path)?.edit.seen ?? {}, to)) return waiting
  if (trees.local.get(to.path)?.kind === 'folder') return undefined
  const step = nextStep(trees, to.path)
  const needsRoom =
    step?.do === 'wait' || (step?.do === 'skip' && step.on !== undefined && replica.deletionAt(step.on))
  return needsRoom ? undefined : waiting
}

function planAgainstNewVersion(
  trees: Trees,
  path: string,
  local: Local,
  remote: Remote,
  isEdited: boolean,
): Step {
  const synced = trees.synced.get(path)
  const executable = mergedExecutable(trees, path, local)
  if (sharesContent(local, remote)) return { do: 'adopt', local, remote, executable }
  const base = isEdited && !synced?.detached ? synced : undefined
  // Only the metadata changed in the store, so the local edit has nothing to conflict with.
  if (base && sharesContent(base, remote)) return passOverTouch(base, remote)

  const mayMatch = (isEdited || synced?.version === 0) && [local.size, base?.size].includes(remote.size)
  if (mayMatch && !remote.hash) return { do: 'hashRemote', remote }
  const isConflict = isEdited || hasLost(trees, path)
  // Two members have renamed one file, and the name that it got here has gone to another.
  const isRenamed = !isEdited && isConflict && trees.replica.held.get(path)?.from
  const waiting = isRenamed && waitForNewName(trees, [trees.wanted.get(contentTrait(local))], ['moveLocal'])
  if (waiting) return waiting
  const bit = isConflict ? (remote.executable ?? executable) : executable
  if (isOwnUnstored(trees, path, remote)) return { do: 'abandonEdit' }
  return { do: 'download', remote, executable: bit, isConflict, like: path }
}

/** Whether the held edit has lost to another, and has yet to be kept as a conflict copy. */
function hasLost(trees: Trees, path: string): boolean {
  return trees.remote.get(path)?.crossing === 'conflict' && !trees.copies.isMade(path)
}

/** The file is the only place where this member keeps such an edit. Without the file, it may still come back from another. */
function isOwnUnstored(trees: Trees, path: string, { edit }: Remote): boolean {
  return edit === trees.replica.held.get(path) && edit.version === undefined
}

function planNewFile(trees: Trees, path: string, local: Local): Step {
  const traits = local.size > 0 && local.hash ? [identityTrait, contentTrait] : [identityTrait]
  for (const trait of traits) {
    for (const from of trees.goneByTrait.get(trait(local))) {
      const [remote, synced] = [trees.remote.get(from), trees.synced.get(from)]
      const isUnseen = ancestorsOf(from).some((folder) => trees.local.get(folder)?.blocked)
      if (remote && synced && !isUnseen)
        return (
          skipForDoubt(trees, path, false) ??
          waitForWay(trees, path) ?? { do: 'noteRename', from, remote, synced }
        )
    }
  }
  const mayBeCopy = local.size > 0 && !local.hash && trees.goneByTrait.get(sizeTrait(local)).size > 0
  return mayBeCopy ? { do: 'hashLocal', local } : noteEdit(trees, path, local)
}

function noteEdit(trees: Trees, path: string, local: Local): Step {
  const skip = skipForDoubt(trees, path, local.kind === 'folder')
  if (skip) return skip
  return (
    waitForWay(trees, path) ?? {
      do: 'noteEdit',
      local,
      executable: local.kind === 'file' && mergedExecutable(trees, path, local),
    }
  )
}

function skipForDoubt(trees: Trees, path: string, isFolder: boolean): Step | undefined {
  const reason = trees.rules.doubtOf?.(path, isFolder)
  return reason === undefined ? undefined : { do: 'skip', reason }
}

/** A new version that only touched the file counts as seen, so that the local edit or deletion goes ahead. */
function passOverTouch(synced: Synced, remote: Remote): Step {
  return remote.hash
    ? { do: 'record', synced: { ...synced, version: remote.version, isBehind: true } }
    : { do: 'hashRemote', remote }
}

/** The store's bit holds unless the user changed it here, which a disk without modes cannot show. */
function mergedExecutable(trees: Trees, path: string, local: Local): boolean {
  const [remote, synced] = [trees.remote.get(path), trees.synced.get(path)]
  if (!trees.rules.modes) return remote?.executable ?? false
  const [beforeHeld] = (remote?.crossing && trees.replica.held.get(path)?.replaced) || []
  const isChanged = synced !== undefined && (beforeHeld ?? synced).executable !== local.executable
  return isChanged ? local.executable : (remote?.executable ?? local.executable)
}

/** Whether a user deleted the object here, or put another kind of thing there, having seen its version. */
function isDeletedHere(trees: Trees, path: string): boolean {
  const synced = trees.synced.get(path)
  return trees.isRemoteUnchanged(path) && !synced?.detached && trees.local.get(path)?.kind !== synced?.kind
}

/** The entry at `origin`, if its file is as it was synced and another member has renamed it. */
function movedInStore(trees: Trees, origin: string, now: Remote): Synced | undefined {
  const [local, synced] = [trees.local.get(origin), trees.synced.get(origin)]
  const there = trees.remote.get(origin)
  const isStillThere = there && (sharesContent(there, now) || (now.bodyId && there.bodyId === now.bodyId))
  const hasLeft = !isStillThere && !trees.isRemoteUnchanged(origin)
  if (trees.repositories.around(origin) !== undefined) return undefined
  // An edit that has lost must show as a conflict copy, even if another new file has its content.
  const loser = hasLost(trees, origin) ? trees.replica.held.get(origin) : undefined
  if (loser && !loser.from && !hasSeen(now.edit.seen, trees.copies.idOf(origin, loser))) return undefined
  return hasLeft && local && local.kind !== 'folder' && sharesContent(local, synced) ? synced : undefined
}

/** A missing file may have been renamed. If the step of its likely new name will show that, the deletion waits. */
function waitForNewName(
  trees: Trees,
  candidates: ReadonlySet<string>[],
  steps: Step['do'][],
): Step | undefined {
  for (const [newName] of candidates) {
    const step = newName === undefined ? undefined : nextStep(trees, newName)
    if (newName !== undefined && step && steps.includes(step.do)) return { do: 'wait', on: newName }
  }
  return undefined
}

/** Whether the path only waits for a file that was deleted, and not renamed, to give way to its folder. */
function awaitsPlainDeletion(trees: Trees, path: string): boolean {
  const inTheWay = ancestorsOf(path).filter((folder) => isDeletedHere(trees, folder))
  const isRenamed = (folder: string) =>
    trees.addedByTrait.get(identityTrait(defined(trees.synced.get(folder)))).size > 0
  return inTheWay.length > 0 && !inTheWay.some(isRenamed)
}

/** A folder that replaced a file goes up after the file has gone, or others would see the two clash. */
function waitForWay(trees: Trees, path: string): Step | undefined {
  const isGoing = (folder: string) => {
    const [synced, remote] = [trees.synced.get(folder), trees.remote.get(folder)]
    // A newer version that may only have touched the file must be looked at first.
    const mayBeTouched = synced && synced.kind !== 'folder' && remote && mayBeUnchanged(synced, remote)
    return isDeletedHere(trees, folder) || mayBeTouched
  }
  const on = ancestorsOf(path).find(isGoing)
  return on === undefined ? skipForUnseenLink(trees, path) : { do: 'wait', on }
}

function skipForUnseenLink(trees: Trees, path: string): Step | undefined {
  const on = trees.refusedLinks.unseenAround(path)
  if (on === undefined) return undefined
  return { do: 'skip', reason: `the others have a link called ${quoted(on)}; rename the folder`, on }
}

function waitForDeletions(trees: Trees, path: string): Step | undefined {
  const isGoing = (inner: string, { kind }: Remote) =>
    isDeletedHere(trees, inner) && !trees.leavesAlone(inner, kind === 'folder')
  const on = trees.remote.findUnder(path, isGoing)
  return on === undefined ? undefined : { do: 'wait', on }
}

/** A folder keeps its name, and a file in its way becomes a conflict copy, unless `put` chose that name. */
function makeWayForFolder(trees: Trees, path: string, remote: Remote): Step {
  if (!remote.author) return { do: 'skip', reason: FILE_AND_FOLDER }
  const local = trees.local.get(path)
  if (local && local.kind !== 'folder') {
    if (!local.hash) return { do: 'hashLocal', local }
    // Unless it is only an earlier state of the remote file.
    const isWorthKeeping = !sharesContent(local, trees.synced.get(path)) && !sharesContent(local, remote)
    if (isWorthKeeping || trees.isRemoteUnchanged(path) || hasLost(trees, path))
      return { do: 'setLocalAside' }
  }
  if (remote.edit.version !== undefined) return { do: 'setRemoteAside', remote }
  // Those who have the file will move it.
  return isOwnUnstored(trees, path, remote) ? { do: 'abandonEdit' } : { do: 'wait', on: path }
}
