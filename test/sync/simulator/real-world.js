import { World } from '../../simulator/world.js'

const PLAIN_CALLS = ['get', 'stat', 'list', 'changes', 'remove', 'move', 'history', 'restore']

/** The world of the store's simulator, whose machines run production members, with what sync needs of them. */
export async function foundRealWorld(chance, plan, trace) {
  const blockBytes = plan.hasLargeFiles ? 32_768 : 64
  const settings = { blockBytes, treeFanout: 8, historyDays: 30, scrubDays: 0, encodesMessages: false }
  const world = await World.found(chance, { ...plan, ...settings }, trace)
  world.startUpkeep()
  return Object.assign(world, {
    storeOf: ({ run }) => storeOf(run.member),
    neighboursOf: ({ run }) => run.member.neighbours,
    cut: (cuts) => Object.assign(world, { cuts }),
  })
}

function storeOf(member) {
  const sourceOf = (content) => ({ open: typeof content === 'function' ? content : () => [content] })
  const calls = PLAIN_CALLS.map((method) => [method, (...args) => member.coordinator[method](...args)])
  return {
    ...Object.fromEntries(calls),
    put: (name, content, options) => member.coordinator.put(name, sourceOf(content), options),
    patch: (name, content, options) => member.coordinator.patch(name, sourceOf(content), options),
    status: ({ signal } = {}) => member.status(signal),
  }
}
