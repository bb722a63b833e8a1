// What must hold at the end of a run, and whenever a status is given. witness.js checks each change of a folder.
import { MAX_REVIEW_WAIT_MS } from '../../../dist/node/sync/limits.js'
import { isConflictCopy } from '../../../dist/protocol/conflict-names.js'

/** After so long, sync has heard from a working watcher, and has looked. */
const NOTICE_MS = 3000
/** Coarse file times can hide a save, which sync then finds when it reads the file again. */
const noticeMsOf = ({ tickMs }) => NOTICE_MS + (tickMs >= 1000 ? MAX_REVIEW_WAIT_MS : 0)

export function check(holds, describe) {
  if (!holds) throw new Error(describe())
}

/** By path. */
function filesOf({ witness }, isWanted = () => true) {
  const files = [...witness.view].filter(([path, { inode }]) => !inode.entries && isWanted(path))
  return new Map(files.map(([path, { content }]) => [path, content]))
}

function checkSame(one, other, what) {
  const paths = [...new Set([...one.keys(), ...other.keys()])].filter(
    (path) => one.get(path) !== other.get(path),
  )
  const describe = (path) => `${path} is ${one.get(path) ?? 'absent'}, not ${other.get(path) ?? 'absent'}`
  check(paths.length === 0, () => `${what}: ${paths.map(describe).join('; ')}`)
}

export function isSettled({ state, skipped }) {
  return (
    state === 'up to date' || (state === 'incomplete' && skipped.every(({ path }) => path.endsWith('.git')))
  )
}

/** For a lone writer, whose files the store must have exactly. */
export async function checkUpToDate(user, status, { world, plan, contents }) {
  if (!isSettled(status)) return
  const { objects } = world
  // The real store can be asked only with a quorum, and a write that is still open may yet change either.
  if (objects ? objects.names.some((name) => objects.isOpen(name)) : !plan.isCalm) return
  const isOwn = (path) => path.startsWith(user.top)
  const latest = objects
    ? objects.names.map((name) => objects.latest(name))
    : await latestVersions(world.storeOf(user.laptop.machine))
  const stored = filesIn(latest, contents).filter(([name]) => isOwn(name))
  checkSame(new Map(stored), filesOf(user, isOwn), `"${status.state}" was not true of the store`)
}

/** Each member that a waiting change is said to be `with` must have had it in its folder. */
export function checkWhereabouts({ laptop, witness }, { waiting, state }, { users }) {
  const hasLooked = (sinceMs) =>
    laptop.isWatched &&
    !laptop.isSilent &&
    state !== 'paused' &&
    laptop.awakeSince(sinceMs) > noticeMsOf(laptop.volume)
  for (const { path, direction, isDeletion, with: names = [] } of waiting) {
    const here = witness.view.get(path)
    const meant = here && hasLooked(here.sinceMs) ? [here.content] : [...witness.pastOf(path)]
    for (const name of direction === 'up' ? names : []) {
      const other = users.find((user) => user.laptop.name === name && user.laptop !== laptop)?.witness
      const hasTaken = isDeletion
        ? other?.wasFreeSince(path, witness.firstSeenMs(path))
        : meant.some((content) => other?.hasHad(path, content))
      check(
        hasTaken,
        () => `a status names a member that never had the change: ${name}, for ${path} on ${laptop.name}`,
      )
    }
  }
}

/** What people would compare between the laptops, as far as each disk can show it. Gives the views that differ. */
export function differingViews(users) {
  const showsPrivacy = ({ keepsModes, umask }) => keepsModes && umask !== 0o077
  const aspects = [
    [users, ({ inode, content }) => `${inode.kind} ${content}`],
    [users, ({ inode }) => inode.kind === 'file' && `time ${Math.round(inode.mtimeMs)}`],
    [
      users.filter(({ volume }) => volume.keepsModes),
      // A plain `put` says nothing of the bit, so each laptop keeps its own.
      ({ inode, content }) =>
        inode.kind === 'file' && content.author !== 'plain' && `executable ${(inode.mode & 0o100) !== 0}`,
    ],
    [
      users.filter(({ volume }) => showsPrivacy(volume)),
      ({ inode }, volume) => `private ${volume.isPrivate(inode)}`,
    ],
  ]
  for (const [some, describe] of aspects) {
    const views = some.map(({ witness, volume }) =>
      [...witness.view].map(([path, seen]) => `${path} ${describe(seen, volume)}`),
    )
    const odd = views.map((lines) => lines.filter((line) => !views.every((other) => other.includes(line))))
    if (odd.some((lines) => lines.length > 0))
      return odd.map((lines, at) => `${some[at].laptop.name} has [${lines.sort().join(', ')}]`)
  }
  return []
}

/** `users` are those who are still there, and all their folders are alike. */
export async function checkEnd(scene, users) {
  const { world, contents, laptops, plan, leaver } = scene
  for (const { name, errors } of laptops)
    check(errors.length === 0, () => `sync logged an error: on ${name}, ${errors[0].stack}`)
  check(world.internalErrors.length === 0, () => `a member tripped: ${world.internalErrors[0]}`)
  for (const user of users)
    check(user.hasOwnRepositories(), () => `sync changed a repository: on ${user.laptop.name}`)

  const files = filesOf(users[0])
  const histories = await historiesOf(world.storeOf(users[0].laptop.machine), scene)
  const latest = histories.map((versions) => versions.at(-1))
  checkSame(new Map(filesIn(latest, contents)), files, 'the store differs from the folders')
  checkNothingIsLost(files, histories, scene)
  if (plan.sharing === 'free') checkNothingReturned(files, scene)
  else {
    const isKnown = ([path]) => !contents.isUncertain(path) && !(leaver && path.startsWith(`${leaver}/`))
    const known = (some) => new Map([...some].filter(isKnown))
    checkSame(known(files), known(contents.latest), 'the files are not as their users left them')
  }
  checkOneCopy(files)
  for (const versions of histories) {
    checkEnteredOnce(versions, scene)
    checkAuthors(versions, scene)
    if (!plan.opens) checkStaysPrivate(versions, scene)
  }
}

function checkNothingIsLost(files, histories, { contents, leaver, users }) {
  // Without its ledger, sync cannot tell that a file which it moved aside holds a last edit. It leaves that file be.
  const aside = users.flatMap((user) => user.entries('.rwmesh').map(([, { bytes }]) => contents.of(bytes)))
  const kept = new Set([...files.values(), ...aside.filter((content) => content?.isForgotten)])
  const stored = new Set(histories.flat().map(({ content }) => content))
  const wentWithLeaver = (content) =>
    stored.has(content)
      ? // Only the first half of a rename may have come. The store's history then has the file.
        content.removals.some(({ actor }) => actor === leaver)
      : content.author === leaver && content.holders.size === 1
  const lost = contents.all.filter((each) => !kept.has(each) && !each.isDestroyed && !wentWithLeaver(each))
  check(lost.length === 0, () => `content was lost: ${lost}`)
}

function checkNothingReturned(files, { contents, leaver }) {
  const depthOf = (path) => path.split('.conflict-').length
  for (const [path, content] of files) {
    if (content.mayReturn) continue
    for (const removal of content.removals.filter(({ actor }) => actor !== leaver)) {
      // It may have lost a conflict elsewhere before the removal came, or won after its copy was removed.
      const isExplained = depthOf(path) !== depthOf(removal.path) && contents.isContested(path)
      const what = isConflictCopy(removal.path) ? 'a removed conflict copy' : 'removed content'
      check(
        isExplained,
        () => `${what} is there at the end: ${content} at ${path}, removed by ${removal.actor}`,
      )
    }
  }
}

function checkOneCopy(files) {
  const copies = [...files].filter(([path]) => isConflictCopy(path))
  for (const [, content] of copies) {
    const paths = copies.filter(([, other]) => other === content).map(([path]) => path)
    const isExplained = content.isForgotten || paths.length <= 1 + content.repeatedBy.length
    check(isExplained, () => `one conflict has two copies: ${content} at ${paths.join(' and ')}`)
  }
}

/** A plain patch, restore or move repeats the attributes of another version, and is no edit. */
function isBySync({ name, version, attributes }, { sentEdits }) {
  return sentEdits.has(`${name} ${attributes?.edit}`) && attributes.edit.split(' ')[1] === String(version)
}

function checkEnteredOnce(versions, scene) {
  const seen = new Set()
  for (const { name, attributes } of versions.filter((each) => isBySync(each, scene))) {
    const [id] = attributes.edit.split(' ')
    check(!seen.has(id), () => `an edit entered the store twice: ${id} of ${name}`)
    seen.add(id)
  }
}

/** The first version with some content is by its author, or by somebody who has renamed or touched it. */
function checkAuthors(versions, scene) {
  for (const version of versions) {
    const { name, content, attributes } = version
    if (!content || content.isForgotten || !isBySync(version, scene)) continue
    // Any member that knows more of a file's privacy writes a version, which may overtake the author's.
    if (versions.find((each) => each.content === content) !== version || attributes.private) continue
    check(
      [content.author, ...content.repeatedBy].includes(attributes.author ?? 'plain'),
      () =>
        `an edit has another's name: ${content} at ${name} is by ${content.author}, not ${attributes.author}`,
    )
  }
}

/** For runs in which no user opens anything. */
function checkStaysPrivate(versions, { users, contents, plan }) {
  const isPrivate = ({ attributes }) => Number.parseInt(attributes?.private, 10) % 2 === 1
  for (const [at, version] of versions.entries()) {
    const [before, { name, content, attributes }] = [versions[at - 1], version]
    const isModeless = users.some(
      ({ laptop, volume }) => laptop.name === attributes?.author && !volume.keepsModes,
    )
    const isEdit =
      before?.content && content?.author === attributes?.author && content?.parent === before.content
    if (!isModeless || !isEdit || !isPrivate(before) || plan.hasPlainWrites) continue
    // The edit may have been made on a version from before the file was closed.
    if (before.content.mayReturn || contents.of(version.bytes).mayReturn) continue
    check(
      isPrivate(version),
      () => `a disk without modes opened a file: ${name} in version ${version.version}`,
    )
  }
}

/** As pairs of name and content. */
function filesIn(versions, contents) {
  const files = versions.filter((each) => each?.bytes && each.attributes?.type !== 'folder')
  return files.map(({ name, bytes }) => [name, contents.of(bytes) ?? 'what no user wrote'])
}

/** The listing also settles the writes whose authors died. */
export async function listedNames(store) {
  const names = []
  for await (const { name } of store.list()) names.push(name)
  return names
}

async function readVersion(store, name, version) {
  const found = await store.get(name, { version })
  return {
    name,
    version: found.version,
    attributes: found.attributes,
    bytes: Buffer.from(await found.bytes()),
  }
}

async function latestVersions(store) {
  return Promise.all((await listedNames(store)).map((name) => readVersion(store, name)))
}

/** The versions of each name that was ever written, oldest first. */
async function historiesOf(store, { world, contents, writtenNames }) {
  const read = async (name) => {
    const entries = await store.history(name, { withAttributes: true }).catch((error) => {
      if (error.name !== 'NotFoundError') throw error
      return []
    })
    const whole = (entry) =>
      entry.kind === 'content' ? readVersion(store, name, entry.version) : { name, ...entry }
    return Promise.all(entries.reverse().map(whole))
  }
  const histories = world.objects
    ? world.objects.names.map((name) => world.objects.versionsOf(name))
    : await Promise.all([...new Set([...writtenNames, ...(await listedNames(store))])].map(read))
  return histories.map((versions) =>
    versions.map((each) => ({ ...each, content: each.bytes && contents.of(each.bytes) })),
  )
}
