import type { OperationOptions } from '../../protocol/api.ts'
import type { DashboardApi } from '../api/dashboard.ts'
import type { MeshApi } from '../api/mesh.ts'
import type { NetworkApi } from '../api/network.ts'
import type { SyncApi } from '../api/sync.ts'
import type { LimitsApi } from '../home/limits.ts'
import type { Channel } from './channel.ts'

/**
 * What a daemon offers beside the store. Each part is a plain object of methods, whose arguments and
 * results are JSON, and whose last argument is always the options.
 */
export interface Parts {
  sync: SyncApi
  dashboard: DashboardApi
  network: NetworkApi
  limits: LimitsApi
  mesh: MeshApi
}

type Connect = (signal?: AbortSignal) => Promise<Channel>

/** The parts that a daemon runs. Each call has a connection of its own, which `connect` opens. */
export function remoteParts(connect: Connect): Parts {
  return {
    sync: remotePart('sync', connect),
    dashboard: remotePart('dashboard', connect),
    network: remotePart('network', connect),
    limits: remotePart('limits', connect),
    mesh: remotePart('mesh', connect),
  }
}

function remotePart<Name extends keyof Parts>(part: Name, connect: Connect): Parts[Name] {
  const call = async (method: string, args: unknown[]) => {
    const { signal, onProgress, ...options } = args.pop() as OperationOptions
    const channel = await connect(signal)
    channel.onProgress = onProgress
    void channel.send({ type: 'call', part, method, args, options })
    return (await channel.expect('result').finally(() => channel.close())).value
  }
  return new Proxy({} as Parts[Name], {
    get:
      (_, method) =>
      (...args: unknown[]) =>
        call(String(method), args),
  })
}
