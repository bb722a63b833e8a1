import type { Command } from 'commander'
import { openSession, type Session } from '../node/daemon/session.ts'
import { type Home, homeAt } from '../node/home/layout.ts'
import type { Store } from '../protocol/api.ts'
import type { Output } from './output.ts'

/** What every command is given. */
export class Context {
  /** Set by --home, wherever that stands on the command line. */
  homeFolder = process.env.RWMESH_HOME || undefined

  /** `signal` aborts on Ctrl-C and its kin. */
  constructor(
    readonly output: Output,
    readonly signal: AbortSignal,
  ) {}

  get home(): Home {
    return homeAt(this.homeFolder)
  }

  /** Runs `work` on the home's node, which is started for the duration if need be. */
  async withStore<T>(work: (store: Store, session: Session) => Promise<T>): Promise<T> {
    const session = await openSession(this.home, { signal: this.signal })
    try {
      return await work(session.store, session)
    } finally {
      await session.close()
    }
  }
}

/** Adds one verb to the program. */
export type Verb = (program: Command, context: Context) => void
