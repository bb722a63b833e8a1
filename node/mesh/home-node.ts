import { InvalidInputError } from '../../protocol/errors.ts'
import { Locks } from '../../protocol/support/locks.ts'
import type { MeshApi } from '../api/mesh.ts'
import type { Home } from '../home/layout.ts'
import { createNode, type NodeInit, type RwmeshNode } from '../library/create-node.ts'
import { lineOf } from './conditions.ts'
import { LocalMesh } from './local-mesh.ts'
import { createMeshNode } from './mesh-node.ts'

/** Starts a home's node: under the mesh's conditions if the home is part of a local mesh, and else a plain one. */
export async function createHomeNode(
  home: Home,
  init: NodeInit,
): Promise<{ node: RwmeshNode; mesh: MeshApi }> {
  const local = await LocalMesh.around(home)
  const name = local?.nameOf(home)
  if (local === undefined || name === undefined) {
    const refuse = () => Promise.reject(new InvalidInputError(`${home.root} is not part of a local mesh`))
    return { node: await createNode(init), mesh: { reloadConditions: refuse, damage: refuse } }
  }

  const readLine = async () => lineOf(await local.conditions(), name)
  const { node, line, damage } = await createMeshNode(init, await readLine())
  // In turns, so that an earlier reading is never applied after a later one.
  const turns = new Locks()
  const mesh: MeshApi = {
    reloadConditions: () => turns.run(name, async () => line.set(await readLine())),
    damage: (object, { signal }) => damage(object, signal),
  }
  return { node, mesh }
}
