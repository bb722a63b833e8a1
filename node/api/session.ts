import type { OperationOptions } from '../../protocol/api.ts'

export interface NodeInfo {
  pid: number
  listen: string
  /** False for a node that stops when its last client has detached. */
  lasting: boolean
}

export interface SessionApi {
  /** Holds the daemon until the client detaches or goes away. With `keep`, the daemon stays after that too. */
  attach(options: OperationOptions & { keep?: boolean }): Promise<NodeInfo>
  detach(options: OperationOptions): Promise<{ stopping: boolean }>
}
