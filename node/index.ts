import './platform/check-on-load.ts'
import './os/shim.ts'

export { InvalidCodeError } from '../codec/errors.ts'
export type * from '../protocol/api.ts'
export type { Configuration, MemberEntry } from '../protocol/configuration.ts'
export type { Log } from '../protocol/environment.ts'
export * from '../protocol/errors.ts'
export * from './errors.ts'
export {
  type BeginStoreInit,
  beginStore,
  DEFAULT_CODE,
  type FoundStoreInit,
  foundStore,
} from './fleet/create-store.ts'
export { type Joined, type JoinInit, joinStore } from './fleet/join.ts'
export { createNode, type NodeInit, type RwmeshNode } from './library/create-node.ts'
export { type DamagedSource, openRecovery, type Recovery, type RecoverySource } from './library/recover.ts'
export { type RwmeshComponents, type RwmeshInit, rwmesh, type StoreService } from './library/service.ts'
export { PROTOCOL } from './transport/frames.ts'
