import assert from 'node:assert/strict'
import { Chance } from './chance.js'
import { HOUR_MS } from './simulate.js'
import { World } from './world.js'

/** A write that takes half a minute must get through a steady stream of small ones. */
export async function checkNoStarvation() {
  const roles = ['member', 'member', 'member', 'client']
  const world = await World.found(new Chance(1), {
    code: { k: 1, r: 2, w: 2, n: 3 },
    blockBytes: 8,
    treeFanout: 2,
    roles,
  })
  const { scheduler } = world
  const [small, , , large] = world.machines.map(({ run }) => run.member.coordinator)
  let [attempts, smallWrites, isDone] = [0, 0, false]

  async function* slowly() {
    attempts++
    for (let second = 0; second < 30; second++)
      yield await scheduler.sleep(1000).then(() => Buffer.alloc(8, second))
  }
  async function pester() {
    for (; !isDone; await scheduler.sleep(300))
      await small.put('a', { open: () => [Buffer.of(smallWrites++)] })
  }
  async function writeLarge() {
    await scheduler.sleep(1000)
    await large.put('a', { open: slowly }).finally(() => {
      isDone = true
    })
  }
  await scheduler.run(Promise.all([pester(), writeLarge()]), HOUR_MS)
  assert.ok(attempts <= 2, `the large write had to start ${attempts} times`)
  return smallWrites
}
