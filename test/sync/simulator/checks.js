// What must hold at every moment of a run, and what must hold at its end.
import assert from 'node:assert/strict'

export function filesOf(user, isWanted) {
  const files = user.entries().filter(([path, { entries }]) => !entries && isWanted(path))
  return Object.fromEntries(files.map(([path, { bytes }]) => [path, user.contents.labelOf(bytes)]))
}

/** Call after each change that sync makes. */
export function checkNothingIsExposed(user, { keepsSecrets }, privateTops) {
  const { volume, contents, laptop } = user
  for (const [path, inode] of user.entries()) {
    const label = contents.labelOf(inode.bytes)
    assert.ok(inode.entries || label, `${path} on ${laptop.name} holds what no user wrote`)
    const isSecret = (keepsSecrets && contents.secrets.has(label)) || privateTops.includes(`${path}/`)
    if (isSecret && volume.keepsModes)
      assert.ok(volume.isPrivate(inode), `${path} was private, and is open on ${laptop.name}`)
  }
}

/** For a lone writer, whose files the store must have exactly. */
export async function checkStatusIsTrue(user) {
  const [{ state, skipped }] = await user.laptop.sync.api.status({})
  if (!isSettled({ state, skipped })) return
  const isOwn = (path) => path.startsWith(user.top)
  assert.deepEqual(await storedFiles(user, isOwn), filesOf(user, isOwn), `"${state}" was not true`)
}

export function isSettled({ state, skipped }) {
  return (
    state === 'up to date' || (state === 'incomplete' && skipped.every(({ path }) => path.endsWith('.git')))
  )
}

/** What people would compare between the laptops, as far as each disk can show it. Gives the views that differ. */
export function differingViews(users) {
  const showsPrivacy = ({ keepsModes, umask }) => keepsModes && umask !== 0o077
  const aspects = [
    [
      users,
      ({ kind, bytes, mtimeMs }, { contents }) => [
        kind,
        contents.labelOf(bytes),
        kind === 'file' && Math.round(mtimeMs),
      ],
    ],
    [users.filter(({ volume }) => volume.keepsModes), ({ kind, mode }) => kind === 'file' && mode & 0o100],
    [users.filter(({ volume }) => showsPrivacy(volume)), (inode, { volume }) => volume.isPrivate(inode)],
  ]
  return aspects.flatMap(([some, describe]) => {
    const linesOf = (user) => user.entries().map(([path, inode]) => `${path}: ${describe(inode, user)}`)
    const views = new Set(some.map((user) => linesOf(user).sort().join('; ')))
    return views.size > 1 ? [...views] : []
  })
}

export async function checkEnd(users, loneWritersFiles) {
  const [first] = users
  const { contents } = first
  for (const { laptop } of users)
    assert.equal(laptop.errors[0], undefined, `sync logged ${laptop.errors[0]?.stack}`)
  const files = filesOf(first, () => true)
  const kept = new Set(Object.values(files))
  assert.ok(!kept.has(undefined), 'a file holds what no user wrote')
  const lost = [...contents.labels.values()].filter(
    (label) => !kept.has(label) && !contents.destroyed.has(label),
  )
  assert.deepEqual(lost, [], `content was lost: ${lost}`)
  if (loneWritersFiles)
    assert.deepEqual(
      files,
      { keep: '#0', ...loneWritersFiles },
      'the files are not as their lone writers left them',
    )
  assert.deepEqual(await storedFiles(first, () => true), files, 'the store differs from the folders')
  for (const user of users)
    assert.ok(user.hasOwnRepositories(), `sync changed a repository on ${user.laptop.name}`)
}

export async function storedFiles({ laptop, contents }, isWanted) {
  const store = laptop.machine.run.member.coordinator
  const stored = {}
  for await (const { name, attributes } of store.list()) {
    if (attributes.type !== 'folder' && isWanted(name))
      stored[name] = contents.labelOf(await (await store.get(name)).bytes())
  }
  return stored
}
