import type { PrivateKey } from '@libp2p/interface'
import type { Command } from 'commander'
import type { Parts } from '../node/control/methods.ts'
import { openSession, type Session, type SessionOptions } from '../node/control/session.ts'
import { readKey } from '../node/home/key-file.ts'
import { type Home, homeAt } from '../node/home/layout.ts'
import { parsePath } from '../node/units/paths.ts'
import type { OperationOptions, Store } from '../protocol/api.ts'
import type { Output } from './ui/output.ts'
import { passphrasesFromUser } from './ui/prompts.ts'

/** What every command is given. */
export class CommandContext {
  /** Set by --home, wherever that stands on the command line. */
  homeFolder = process.env.RWMESH_HOME ? parsePath(process.env.RWMESH_HOME) : undefined
  readonly #keys = new Map<string, Uint8Array>()
  #kept: Promise<Session> | undefined

  /** `signal` aborts on SIGINT, SIGTERM or SIGHUP. */
  constructor(
    readonly output: Output,
    readonly signal: AbortSignal,
  ) {}

  get home(): Home {
    return homeAt(this.homeFolder)
  }

  /** A home's private key, as bytes. A locked one is opened first, and only once in a command. */
  async key(home = this.home): Promise<Uint8Array> {
    const key = this.#keys.get(home.root) ?? (await readKey(home, passphrasesFromUser(this.signal)))
    this.#keys.set(home.root, key)
    return key
  }

  async identity(home = this.home): Promise<PrivateKey> {
    const { parseIdentity } = await import('../node/home/identity.ts')
    return parseIdentity(home, await this.key(home))
  }

  /** Attaches to the home's node. The passphrase is asked for only if the node has to be started. */
  openSession(options: SessionOptions = {}): Promise<Session> {
    return openSession(this.home, { signal: this.signal, key: () => this.key(), ...options })
  }

  /** A session that `withStore` then takes over, for a command that has questions before its work. So the node starts only once. */
  keepSession(): Promise<Session> {
    this.#kept ??= this.openSession()
    return this.#kept
  }

  async close(): Promise<void> {
    await this.#kept?.then(
      (session) => session.close(),
      () => {},
    )
  }

  /** Runs `work` on the home's node, which is started for the duration if need be. */
  async withStore<T>(work: (store: Store, session: Session) => Promise<T>): Promise<T> {
    const session = await (this.#kept ?? this.openSession())
    this.#kept = undefined
    try {
      return await work(session.store, session)
    } finally {
      await session.close()
    }
  }

  /** The same for one long call, with a progress bar. */
  withProgress<T>(label: string, work: (parts: Parts, options: OperationOptions) => Promise<T>): Promise<T> {
    const { output, signal } = this
    return this.withStore((_, { parts }) =>
      output.progress(label, (onProgress) => work(parts, { signal, onProgress })),
    )
  }
}

/** Adds one verb to the program. */
export type Verb = (program: Command, context: CommandContext) => void
