import assert from 'node:assert/strict'
import { CHUNK_BYTES } from '../../../dist/node/sync/limits.js'
import { StoreError } from '../../../dist/protocol/errors.js'

/** What can happen to one laptop. Each fault ends with sync running again. */
export const FAULTS = {
  async kill({ laptop, pause }) {
    laptop.kill()
    await pause()
    await laptop.start()
  },

  async 'kill between two changes of the disk'({ laptop, chance, pause }) {
    let left = chance.below(20)
    laptop.onChange = () => left-- === 0 && laptop.kill()
    await pause(3000)
    laptop.onChange = () => {}
    await FAULTS.kill({ laptop, pause })
  },

  async restart({ laptop, pause }) {
    await laptop.sync.stop()
    await pause()
    await laptop.start()
  },

  /** Of two laptops that are cut off at once, the third may be left without a quorum. */
  async outage({ laptop: { world, name }, pause }) {
    const cuts = world.machines.flatMap(({ id }) => (id === name ? [] : [`${id}>${name}`, `${name}>${id}`]))
    for (const cut of cuts) world.cuts.add(cut)
    await pause()
    for (const cut of cuts) world.cuts.delete(cut)
  },

  async 'pause by the user'({ laptop: { sync, directory }, pause }) {
    await sync.api.pause(directory, {})
    await pause()
    await sync.api.unpause(directory, {}).catch(unless(/--restore/))
  },

  async pass({ laptop: { sync, directory } }) {
    await sync.api.once(directory, {}).catch(unless(/peers/))
  },

  /** Between two chunks of one reading. */
  async 'rewrite and growth of a file that is being read'({ laptop, user, pause }) {
    // It needs a run with large files, and it would change a lone writer's files behind their back.
    if (user.top !== '' || Math.max(...user.sizes) < 1000) return
    user.create('log', 'file', CHUNK_BYTES + 20_000)
    laptop.onRead = (path, position) => {
      const isThere = () =>
        user.entries().some(([each, { bytes }]) => each === path && bytes.length > position + 10_000)
      if (position !== CHUNK_BYTES || !isThere()) return
      laptop.onRead = () => {}
      user.append(path, true)
    }
    await pause(15_000)
    laptop.onRead = () => {}
  },

  /** It touches a file, and drops the attribute that it does not know. */
  async 'write by an earlier release'({ laptop, users, chance }) {
    const knowsAsPrivate = (path) => (user) =>
      user
        .entries()
        .some(([each, inode]) => each === path && inode.kind === 'file' && user.volume.isPrivate(inode))
    const [path] = chance.pick(users[0].entries().filter(([each]) => users.every(knowsAsPrivate(each)))) ?? []
    const store = laptop.machine.run.member.coordinator
    const touch = async () => {
      const {
        version,
        attributes: { private: _, ...attributes },
      } = await store.stat(path)
      await store.patch(path, { open: () => [] }, { offset: 0, ifVersion: version, attributes })
    }
    if (path) await touch().catch((error) => assert.ok(error instanceof StoreError, error))
  },

  /** After sync's last look at a file, and before it replaces or deletes it. */
  async 'save at the last instant'({ laptop, user, pause }) {
    laptop.onChange = (what, from, to) => {
      const isTaken = what === 'renames' && to.startsWith('.rwmesh') && !from.startsWith('.rwmesh')
      const path = what === 'exchanges' ? to : isTaken ? from : undefined
      if (path?.startsWith(user.top)) user.save(path)
    }
    await pause(3000)
    laptop.onChange = () => {}
  },
}

export const unless = (expected) => (error) => {
  if (!expected.test(error.message)) throw error
}
