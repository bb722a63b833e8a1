import assert from 'node:assert/strict'
import { checkAftermath } from './aftermath.js'
import { Chance } from './chance.js'
import { unleash } from './faults.js'
import { isLinearizable } from './linearizability.js'
import { Operator } from './operator.js'
import { planOf, withLabels } from './plan.js'
import { Workload } from './workload.js'
import { World } from './world.js'

export const HOUR_MS = 3_600_000
/** From this seed on, writes have attributes, and may depend on a name's latest version. */
const FIRST_LABELLED_SEED = 10_000_000

/** Runs one seed, and returns the counts of what happened in it. Throws if a check fails. */
export async function simulate(seed, trace) {
  const chance = new Chance(seed)
  const plan = seed < FIRST_LABELLED_SEED ? planOf(chance) : withLabels(planOf(chance))
  trace?.(JSON.stringify(plan))
  const world = await World.found(chance, plan, trace)
  for (const [index, machine] of world.machines.entries())
    if (plan.lines?.[index]) world.connect(machine, plan.lines[index])
  const workload = new Workload(world, plan)
  const operator = plan.fleetChanges ? new Operator(world, plan) : undefined

  const story = async () => {
    if (plan.upkeep === 'throughout') world.startUpkeep()
    unleash(world, plan)
    await Promise.all([workload.runRandom(), operator?.runRandom()])
    if (plan.mustSucceed) {
      assert.ok(!world.counts['called away'], 'a member that was up was called away')
      world.note('finished on slow lines')
    }
    await checkAftermath(world, plan, workload, operator)
  }
  await world.scheduler.run(story(), 6 * HOUR_MS)
  for (const event of trace ? workload.events : [])
    trace(JSON.stringify({ ...event, content: event.content?.length }))
  assert.deepEqual(world.internalErrors, [], `a peer tripped over ${world.internalErrors[0]}`)
  assert.equal(world.splitsFound, 0, 'an object was split')
  assert.ok(isLinearizable(workload.events), 'the history is not linearizable')
  return world.counts
}
