import type { Home } from '../home/layout.ts'
import { lineOf } from '../mesh/conditions.ts'
import { LocalMesh } from '../mesh/local-mesh.ts'
import type { Finding } from './finding.ts'

/** A test mesh's conditions outlast restarts, so they are easily forgotten, and then look like faults. */
export async function checkMeshConditions(home: Home): Promise<Finding[]> {
  const mesh = await LocalMesh.around(home)
  const name = mesh?.nameOf(home)
  if (mesh === undefined || name === undefined) return []
  const conditions = await mesh.conditions()
  const { cutOff = [] } = lineOf(conditions, name)
  const slowed = Object.keys(conditions.links)
  const facts = [
    ...(cutOff.length > 0 ? [`cuts this node off from ${cutOff.join(', ')}`] : []),
    ...(slowed.length > 0 ? [`slows the line of ${slowed.join(', ')}`] : []),
  ]
  if (facts.length === 0) return []
  const advice = `to end that, run "rwmesh mesh heal --dir ${mesh.folder}"`
  return [{ level: 'warning', check: 'network', message: `the local mesh ${facts.join(', and ')}`, advice }]
}
