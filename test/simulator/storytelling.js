import assert from 'node:assert/strict'
import { Chance } from './chance.js'
import { HOUR_MS } from './simulate.js'
import { World } from './world.js'

export const sourceOf = (text) => ({ open: () => [Buffer.from(text)] })
export const textOf = async (store, name) => String(Buffer.from(await (await store.get(name)).bytes()))

/** Runs a story on the code (1, 2, 2, 3), with a spare and three clients. */
export async function tell(story, { seed = 1, ...settings } = {}) {
  const roles = ['member', 'member', 'member', 'member', 'client', 'client', 'client']
  const world = await World.found(new Chance(seed), {
    code: { k: 1, r: 2, w: 2, n: 3 },
    blockBytes: 8,
    treeFanout: 2,
    roles,
    ...settings,
  })
  const [writer, operator, reader] = world.machines.slice(4)
  const cut = (from, ...others) => {
    for (const id of others) world.cuts.add(`${from.host}>${id}`).add(`${id}>${from.host}`)
  }
  return world.scheduler.run(story({ world, writer, operator, reader, cut }), HOUR_MS)
}

/** Runs a story on the default code. The laptop is the last peer, and alone has a line of its own. */
export function tellOfLaptop(line, story, blockBytes = 4096) {
  const settings = {
    code: { k: 2, r: 3, w: 4, n: 5 },
    blockBytes,
    treeFanout: 8,
    roles: [...Array(5).fill('member'), 'client'],
  }
  return tell(({ world, cut }) => {
    const [office, laptop, client] = [world.peers.slice(0, 4), ...world.machines.slice(4)]
    const storeOf = (machine) => machine.run.member.coordinator
    const put = (machine, name, bytes, options) =>
      storeOf(machine).put(name, { open: () => [bytes], size: bytes.length }, options)
    const expectContent = async (machine, name, bytes) => {
      const download = await storeOf(machine).get(name)
      assert.ok(bytes.equals(await download.bytes()), `${name} has the wrong content`)
      assert.deepEqual(download.damagedPeers, [])
    }
    world.connect(laptop, line)
    return story({ world, cut, office, laptop, client, storeOf, put, expectContent })
  }, settings)
}

/** Has a machine's answers go through `hook(request, answer, senderId)`, until the function that this gives is called. */
export function intercept({ run: { member } }, hook) {
  const handle = member.handle.bind(member)
  member.handle = async (id, request) => hook(request, () => handle(id, request), id)
  return () => {
    member.handle = handle
  }
}

/** Makes a machine look like one of release 0.1.0. Gives the kinds that it was sent and could not have known. */
export function downgrade(machine, { hasFeed = true } = {}) {
  const unknown = []
  const kinds = ['bundle', 'readSmall', 'checkpoint', 'resume', 'discard', ...(hasFeed ? [] : ['feed'])]
  machine.hello = { multiaddrs: [], hearsProgress: hasFeed, release: '', capabilities: [] }
  intercept(machine, (request, answer) => {
    unknown.push(...kinds.filter((kind) => request[kind]))
    return answer()
  })
  return unknown
}
