import { Chance } from './chance.js'
import { HOUR_MS } from './simulate.js'
import { World } from './world.js'

export const sourceOf = (text) => ({ open: () => [Buffer.from(text)] })
export const textOf = async (store, name) => String(Buffer.from(await (await store.get(name)).bytes()))

/** Runs a story on the code (1, 2, 2, 3), with a spare and three clients. */
export async function tell(story, settings) {
  const roles = ['member', 'member', 'member', 'member', 'client', 'client', 'client']
  const world = await World.found(new Chance(1), {
    code: { k: 1, r: 2, w: 2, n: 3 },
    blockBytes: 8,
    treeFanout: 2,
    roles,
    ...settings,
  })
  const [writer, operator, reader] = world.machines.slice(4)
  const cut = (from, ...others) => {
    for (const id of others) world.cuts.add(`${from.id}>${id}`).add(`${id}>${from.id}`)
  }
  return world.scheduler.run(story({ world, writer, operator, reader, cut }), HOUR_MS)
}

/** Has a machine's answers go through `hook(request, answer, senderId)`, until the function that this gives is called. */
export function intercept({ run: { member } }, hook) {
  const handle = member.handle.bind(member)
  member.handle = async (id, request) => hook(request, () => handle(id, request), id)
  return () => {
    member.handle = handle
  }
}
