// A write builds on steps that some peer, or their own coordinator, did not see to the end.

import assert from 'node:assert/strict'
import { RecordState, RefusalReason } from '../../dist/protocol/schema/index.js'
import { intercept, sourceOf, tell } from './storytelling.js'

const BUSY = { id: 0, epoch: 0, refusal: { reason: RefusalReason.BUSY, detail: 'busy' } }

export const MISSED_STEPS = {
  'a peer that missed a commit takes the next write without a repair': () =>
    tell(async ({ world, writer }) => {
      const { coordinator } = writer.run.member
      await coordinator.put('a', sourceOf('1'))
      await world.scheduler.sleep(100)
      const staged = []
      const undoes = world.peers.map((peer) =>
        intercept(peer, ({ stage, accept, commit }, answer) => {
          if (stage && !staged.includes(peer)) staged.push(peer)
          return peer === staged[0] && (accept || commit) ? BUSY : answer()
        }),
      )
      await coordinator.put('a', sourceOf('2'))
      await world.scheduler.sleep(100)
      for (const undo of undoes) undo()
      world.crash(world.peers.find((peer) => !staged.includes(peer)))
      const refusals = []
      intercept(staged[0], async (_, answer) => {
        const response = await answer()
        if (response.refusal) refusals.push(response.refusal.detail)
        return response
      })
      // An empty content reads no old symbol, so only its stage request can tell of the commit.
      await coordinator.put('a', sourceOf(''))
      assert.deepEqual(refusals, [])
    }),

  'a write to the new name of an unfinished rename does not bring the old name back': () =>
    tell(async ({ world, writer, reader }) => {
      const { coordinator } = writer.run.member
      await coordinator.put('a', sourceOf('1'))
      const undoes = world.peers.map((peer) =>
        intercept(peer, ({ accept }, answer) => {
          if (accept?.record.state !== RecordState.MOVED) return answer()
          world.crash(writer)
          return BUSY
        }),
      )
      void coordinator.move('a', 'b')
      await world.scheduler.sleep(10_000)
      for (const undo of undoes) undo()
      const store = reader.run.member.coordinator
      await store.put('b', sourceOf('2'), { ifVersion: 1 })
      await assert.rejects(store.stat('a'), /no object is called/)
    }),
}
