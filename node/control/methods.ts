import type { Content, OperationOptions, Store } from '../../protocol/api.ts'
import type { DashboardApi } from '../api/dashboard.ts'
import type { MeshApi } from '../api/mesh.ts'
import type { NetworkApi } from '../api/network.ts'
import type { SessionApi } from '../api/session.ts'
import type { SyncApi } from '../api/sync.ts'
import type { LimitsApi } from '../home/limits.ts'

/** All that a daemon offers. The last argument of every method is its options. */
export interface Parts {
  store: Store
  sync: SyncApi
  dashboard: DashboardApi
  network: NetworkApi
  limits: LimitsApi
  mesh: MeshApi
  session: SessionApi
}

/** How a method crosses the control socket. */
export interface Signature {
  /** The arguments before the options. */
  args: ('json' | 'content')[]
  /** A `write` is a JSON `value` too. If the daemon is lost before it answers, the write's outcome is unknown. */
  gives: 'value' | 'write' | 'bytes' | 'items'
}

/** The client and the daemon are both built from this table. It does not compile unless it matches `Parts`. */
export const METHODS: Record<string, Record<string, Signature>> = {
  store: {
    put: { args: ['json', 'content'], gives: 'write' },
    patch: { args: ['json', 'content'], gives: 'write' },
    remove: { args: ['json'], gives: 'write' },
    move: { args: ['json', 'json'], gives: 'write' },
    restore: { args: ['json'], gives: 'write' },
    get: { args: ['json'], gives: 'bytes' },
    inspect: { args: ['json'], gives: 'bytes' },
    list: { args: ['json'], gives: 'items' },
    stat: { args: ['json'], gives: 'value' },
    history: { args: ['json'], gives: 'value' },
    changes: { args: [], gives: 'value' },
    scrub: { args: [], gives: 'value' },
    refresh: { args: [], gives: 'value' },
    status: { args: [], gives: 'value' },
    survey: { args: [], gives: 'value' },
    invite: { args: [], gives: 'value' },
    revoke: { args: ['json'], gives: 'value' },
    replace: { args: ['json', 'json'], gives: 'value' },
    reshape: { args: [], gives: 'value' },
  },
  sync: {
    status: { args: [], gives: 'value' },
    locate: { args: ['json'], gives: 'value' },
    explain: { args: ['json'], gives: 'value' },
    add: { args: ['json'], gives: 'value' },
    remove: { args: ['json'], gives: 'value' },
    once: { args: ['json'], gives: 'value' },
    pause: { args: ['json'], gives: 'value' },
    unpause: { args: ['json'], gives: 'value' },
    resume: { args: ['json'], gives: 'value' },
  },
  dashboard: {
    open: { args: [], gives: 'value' },
    close: { args: [], gives: 'value' },
    metricsState: { args: [], gives: 'value' },
    enableMetrics: { args: [], gives: 'value' },
    disableMetrics: { args: [], gives: 'value' },
  },
  network: { probe: { args: [], gives: 'value' } },
  limits: { setLimits: { args: ['json'], gives: 'value' } },
  mesh: { reloadConditions: { args: [], gives: 'value' }, damage: { args: ['json'], gives: 'value' } },
  session: { attach: { args: [], gives: 'value' }, detach: { args: [], gives: 'value' } },
} satisfies { [Part in keyof Parts]: { [Name in keyof Parts[Part]]: SignatureOf<Parts[Part][Name]> } }

type SignatureOf<Method> = Method extends (...all: infer All) => infer Result
  ? Required<All> extends [...infer Args, OperationOptions]
    ? { args: { [At in keyof Args]: Content extends Args[At] ? 'content' : 'json' }; gives: KindOf<Result> }
    : never
  : never

type KindOf<Result> =
  Result extends AsyncIterable<unknown>
    ? 'items'
    : Result extends Promise<AsyncIterable<Uint8Array>>
      ? 'bytes'
      : 'value' | 'write'
