import type { Coordinator } from '../../protocol/coordinator/coordinator.ts'
import { defined } from '../../protocol/support/defined.ts'
import { assembleNode, type NodeInit, type RwmeshNode } from '../library/create-node.ts'
import { serviceFactory } from '../library/service.ts'
import { EmulatedLine, type LineConditions } from '../transport/emulated-line.ts'

/** A member of a test mesh. No other node has an emulated line, or a way to damage its symbols. */
export interface MeshNode {
  node: RwmeshNode
  line: EmulatedLine
  damage(object: string, signal?: AbortSignal): Promise<void>
}

/** The conditions hold from the node's first message. */
export async function createMeshNode(init: NodeInit, conditions: LineConditions): Promise<MeshNode> {
  const line = new EmulatedLine()
  line.set(conditions)
  let coordinator: Coordinator | undefined
  const onStarted = (started: Coordinator) => {
    coordinator = started
  }
  const node = await assembleNode(init, serviceFactory(init, { line, onStarted }))
  return { node, line, damage: (object, signal) => defined(coordinator).damage(object, signal) }
}
