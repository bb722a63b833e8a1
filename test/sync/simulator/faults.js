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
