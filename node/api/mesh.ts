import type { OperationOptions } from '../../protocol/api.ts'

/** What the `mesh` commands ask of a member's daemon. A home that is not part of a local mesh refuses both. */
export interface MeshApi {
  /** Reads the mesh's conditions from their file again, and applies this member's part. */
  reloadConditions(options: OperationOptions): Promise<void>
  damage(object: string, options: OperationOptions): Promise<void>
}
