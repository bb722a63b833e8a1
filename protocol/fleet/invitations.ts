import { createHash } from 'node:crypto'
import type { InviteOptions, Role } from '../api.ts'
import { ROLES } from '../configuration.ts'
import type { Environment, RowChange } from '../environment.ts'
import { BusyError, InvalidInputError, NotAllowedError } from '../errors.ts'
import { DAY_MS, DEFAULT_INVITATION_HOURS, MAX_INVITATION_HOURS, MAX_OPEN_INVITATIONS } from '../limits.ts'
import { randomBytes } from '../support/ids.ts'
import { Locks } from '../support/locks.ts'
import type { Tables } from '../tables/tables.ts'
import { Refusal } from '../wire/refusal.ts'

const SECRET_BYTES = 16

/** The invitations that this member has made. It keeps only a hash of each secret. */
export class Invitations {
  readonly #locks = new Locks()

  constructor(
    private readonly tables: Tables,
    private readonly environment: Pick<Environment, 'disk' | 'clock' | 'random'>,
  ) {}

  async create({ role = 'member', validHours = DEFAULT_INVITATION_HOURS, force = false }: InviteOptions) {
    const { clock, random } = this.environment
    const { invitations } = this.tables
    if (!ROLES.includes(role)) throw new InvalidInputError(`the role must be one of ${ROLES.join(', ')}`)
    if (!(validHours > 0 && validHours <= MAX_INVITATION_HOURS))
      throw new InvalidInputError(
        `an invitation is valid for more than 0 and at most ${MAX_INVITATION_HOURS} hours`,
      )

    const keys = invitations.keys(MAX_OPEN_INVITATIONS)
    const expired = keys.filter((key) => (invitations.intact(key)?.expiresMs ?? 0) <= clock.now())
    if (keys.length - expired.length >= MAX_OPEN_INVITATIONS)
      throw new BusyError(`${MAX_OPEN_INVITATIONS} invitations are open here; wait until some expire`)
    const secret = randomBytes(random, SECRET_BYTES)
    const expiresMs = Math.floor(clock.now() + (validHours * DAY_MS) / 24)
    await this.#commit([
      ...expired.map((key) => invitations.remove(key)),
      invitations.put(keyOf(secret), { role, expiresMs, takenBy: '', force }),
    ])
    return { secret, role, expiresMs }
  }

  /** Binds the invitation to one identity before `enrol` runs. That identity may try again; no other can. */
  async redeem<T>(
    secret: Uint8Array,
    newcomerId: string,
    enrol: (role: Role, force: boolean) => Promise<T>,
  ): Promise<T> {
    const { clock } = this.environment
    const { invitations } = this.tables
    const key = keyOf(secret)
    const refuse = (why: string) => new NotAllowedError(`the invitation ${why}; ask for a new one`)
    return this.#locks.run(key, async () => {
      const row = invitations.intact(key)
      if (!row) throw refuse('is unknown, or has expired')
      if (row.expiresMs <= clock.now()) throw refuse('has expired')
      if (row.takenBy !== '' && row.takenBy !== newcomerId) throw refuse('has been used')
      await this.#commit([invitations.put(key, { ...row, takenBy: newcomerId })])
      try {
        return await enrol(row.role as Role, row.force)
      } catch (error) {
        if (error instanceof InvalidInputError) await this.#commit([invitations.put(key, row)])
        throw error
      }
    })
  }

  #commit(changes: RowChange[]): Promise<void> {
    return this.environment.disk.commit(changes).catch((cause) => {
      throw new BusyError(
        `the inviting node cannot keep track of invitations: ${Refusal.from(cause).message}`,
        { cause },
      )
    })
  }
}

function keyOf(secret: Uint8Array): string {
  return createHash('sha256').update(secret).digest('hex')
}
