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
    laptop.onChange = undefined
    await FAULTS.kill({ laptop, pause })
  },

  async restart({ laptop, pause }) {
    await laptop.stop()
    await pause()
    await laptop.start()
  },

  outage: ({ laptop, meetings, pause }) => meetings.isolate(laptop.machine, pause),

  async 'lost state'({ laptop, contents }) {
    contents.noteForgetting()
    await laptop.loseState()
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
    user.create('log', 'file', CHUNK_BYTES + 20_000)
    laptop.onRead = (path, position) => {
      const isThere = () =>
        user.entries().some(([each, { bytes }]) => each === path && bytes.length > position + 10_000)
      if (position !== CHUNK_BYTES || !isThere()) return
      laptop.onRead = undefined
      user.append(path, true)
    }
    await pause(15_000)
    laptop.onRead = undefined
  },

  /** It touches a file, and drops the attribute that it does not know. */
  async 'write by an earlier release'({ laptop, users, world, contents, journal, chance }) {
    const knowsAsPrivate = (path) => (user) =>
      user
        .entries()
        .some(([each, inode]) => each === path && inode.kind === 'file' && user.volume.isPrivate(inode))
    const [path] = chance.pick(users[0].entries().filter(([each]) => users.every(knowsAsPrivate(each)))) ?? []
    const store = world.storeOf(laptop.machine)
    const touch = async () => {
      const found = await store.get(path)
      const { private: _, ...attributes } = found.attributes ?? {}
      contents.of(Buffer.from(await found.bytes()))?.repeatedBy.push('plain')
      journal.note('plain touch', '', `v${found.version}`, path)
      await store.patch(path, () => [], { offset: 0, ifVersion: found.version, attributes })
    }
    if (path) await touch().catch((error) => assert.ok(error instanceof StoreError, error))
  },

  /** After sync's last look at a file, and before it replaces or deletes it. */
  async 'save at the last instant'({ laptop, user, plan, pause }) {
    laptop.onChange = (what, from, to) => {
      const isTaken = what === 'renames' && to.startsWith('.rwmesh') && !from.startsWith('.rwmesh')
      const path = what === 'exchanges' ? to : isTaken ? from : undefined
      const mayChange = plan.sharing !== 'turns' || user.witness.isCurrentAt(path)
      if (path?.startsWith(user.top) && mayChange) user.save(path)
    }
    await pause(3000)
    laptop.onChange = undefined
  },
}

export const unless = (expected) => (error) => {
  if (!expected.test(error.message)) throw error
}
