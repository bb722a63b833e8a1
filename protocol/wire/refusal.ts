import type { Log } from '../environment.ts'
import { RefusalReason, type RefusalReply } from '../schema/index.ts'

/** Why a peer did not do what it was asked. The message never holds a name or content. */
export class Refusal extends Error {
  override name = 'Refusal'

  constructor(
    readonly reason: RefusalReason,
    message: string,
  ) {
    super(message)
  }

  get reply(): RefusalReply {
    return { reason: this.reason, detail: this.message }
  }

  /** Like `from`, and logs an error that is not a refusal. */
  static noting(error: unknown, log: Log): Refusal {
    const refusal = Refusal.from(error)
    if (refusal !== error) log.error({ cause: refusal.message }, 'could not serve a request')
    return refusal
  }

  /** What an error from anywhere in a peer means to the member that asked. */
  static from(error: unknown): Refusal {
    if (error instanceof Refusal) return error
    const { code, message } = Object(error) as NodeJS.ErrnoException
    if (code === 'ENOSPC' || code === 'EDQUOT') return diskFull()
    if (code === 'ENOENT') return new Refusal(RefusalReason.DAMAGED, 'a file is missing from its disk')
    if (code === 'EIO') return new Refusal(RefusalReason.DAMAGED, 'its disk reports an I/O error')
    return new Refusal(RefusalReason.FAILED, typeof code === 'string' ? code : String(message))
  }
}

export function diskFull(): Refusal {
  return new Refusal(RefusalReason.DISK_FULL, 'its disk is full')
}

export function isRefusal(error: unknown, reason: RefusalReason): boolean {
  return error instanceof Refusal && error.reason === reason
}
