import { isWithin } from '../../../../protocol/names.ts'
import {
  openEnvelope,
  recipientsOf,
  sealEnvelope,
  serialOf,
  verifyEnvelope,
} from '../../../../protocol/parcels/envelope.ts'
import { Card, type CardFolder } from '../../../../protocol/schema/index.ts'
import { sameBytes } from '../../../../protocol/support/bytes.ts'
import { wholeMs } from '../../../../protocol/support/ids.ts'
import { describeRules, NO_RULES, ruleBytesOf, testOfRules } from '../../rules/described-rules.ts'
import type { LeavingOut } from '../../rules/leaving-out.ts'
import { membersThatRead, type ParcelContext } from './context.ts'
import { CARD_QUIET_MS, MAX_CARD_FOLDERS, MAX_CARD_RULE_BYTES } from './limits.ts'

export interface KnownCard {
  serial: number
  signed: Uint8Array
  recipients: string[]
  /** None if the card was sealed before this member joined. */
  folders: CardFolder[]
}

/** The newest card that this member has seen of each member, itself included. They are kept in memory only. */
export class Cards {
  /** By owner. */
  readonly known = new Map<string, KnownCard>()
  readonly #described = new WeakMap<LeavingOut, CardFolder>()
  /** What this member's card should say, while it says something else. */
  #draft: { message: Uint8Array; sinceMs: number } | undefined
  #isSealing = false

  constructor(private readonly context: ParcelContext) {}

  /** Whether this member's card says what its folders are. */
  get isSettled(): boolean {
    return !this.#draft && !this.#isSealing
  }

  serialOf(owner: string): number {
    return this.known.get(owner)?.serial ?? 0
  }

  /** Ignores a card that its owner has not signed, or that is no newer than the known one. */
  async learn(owner: string, signed: Uint8Array): Promise<void> {
    const { neighbours } = this.context
    const envelope = await verifyEnvelope(neighbours, 'card', owner, signed)
    if (!envelope) return
    const opened = await openEnvelope(neighbours, 'card', envelope, Card)
    const serial = serialOf(envelope) ?? 0
    if (serial <= this.serialOf(owner)) return
    const folders = withinBounds(opened?.message.folders ?? [])
    // The copy lets go of the frame that the card came in.
    this.known.set(owner, {
      serial,
      signed: Buffer.from(signed),
      recipients: recipientsOf(envelope),
      folders,
    })
  }

  /** Forgets the members that are gone, and makes a new card if this member's folders or readers have changed. */
  review(): void {
    const { neighbours, clock, spawn } = this.context
    const ownId = neighbours.identity.id
    const readers = membersThatRead(neighbours).map(({ id }) => id)
    const kept = new Set([ownId, ...readers])
    for (const owner of this.known.keys()) if (!kept.has(owner)) this.known.delete(owner)

    const own = this.known.get(ownId)
    const folders = this.#describeFolders(own?.folders ?? [])
    const message = Card.encode({ folders })
    const isSealedToAll = folders.length === 0 || own?.recipients.join() === readers.join()
    if (isSealedToAll && sameBytes(message, Card.encode({ folders: own?.folders ?? [] }))) {
      this.#draft = undefined
      return
    }
    if (!this.#draft || !sameBytes(message, this.#draft.message))
      this.#draft = { message, sinceMs: clock.elapsed() }
    if (this.#isSealing || clock.elapsed() - this.#draft.sinceMs < CARD_QUIET_MS) return
    this.#draft = undefined
    this.#isSealing = true
    spawn(() =>
      this.#seal(message, readers).finally(() => {
        this.#isSealing = false
      }),
    )
  }

  /** Gives a function that tells which other members sync a name. It caches what it tests, so use it for one look only. */
  syncers(): (name: string, isFolder: boolean) => string[] {
    // Most members have the same rules, and the same matcher then answers from its cache.
    const tests = new Map<string, ReturnType<typeof testOfRules>>()
    const members = membersThatRead(this.context.neighbours).map(({ id }) => {
      const folders = (this.known.get(id)?.folders ?? []).map((folder) => {
        const { prefix } = folder
        const rules = JSON.stringify([folder, folder.excludedPaths.length > 0 && id])
        const leavesOut = tests.get(rules) ?? testOfRules(folder, this.#saltOf(id))
        tests.set(rules, leavesOut)
        return (name: string, isFolder: boolean) =>
          name !== prefix &&
          isWithin(prefix, name) &&
          !leavesOut(prefix === '' ? name : name.slice(prefix.length + 1), isFolder)
      })
      return { id, folders }
    })
    return (name, isFolder) =>
      members.filter(({ folders }) => folders.some((syncs) => syncs(name, isFolder))).map(({ id }) => id)
  }

  async #seal(message: Uint8Array, recipients: string[]): Promise<void> {
    const { neighbours, clock, random } = this.context
    const ownId = neighbours.identity.id
    // The clock serves a member that has lost its last card, and the count one whose clock was set back.
    const id = String(Math.max(wholeMs(clock.now()), this.serialOf(ownId) + 1))
    const { signed } = await sealEnvelope(neighbours, 'card', { id, recipients, message }, random)
    await this.learn(ownId, signed)
  }

  /** A folder that has not read its rules yet keeps those that the card had. */
  #describeFolders(before: CardFolder[]): CardFolder[] {
    const described = [...this.context.folders()].flatMap(({ prefix, leavingOut }) =>
      leavingOut ? this.#describe(prefix, leavingOut) : (before.find((each) => each.prefix === prefix) ?? []),
    )
    described.sort((a, b) => Number(a.prefix > b.prefix) - Number(a.prefix < b.prefix))
    return withinBounds(described)
  }

  #describe(prefix: string, leavingOut: LeavingOut): CardFolder {
    const folder = this.#described.get(leavingOut) ?? {
      ...describeRules(leavingOut.plainRules, this.#saltOf(this.context.neighbours.identity.id)),
      prefix,
    }
    this.#described.set(leavingOut, folder)
    return folder
  }

  #saltOf(owner: string): string {
    return `${this.context.neighbours.storeId}/${owner}`
  }
}

function withinBounds(folders: CardFolder[]): CardFolder[] {
  let room = MAX_CARD_RULE_BYTES
  return folders.slice(0, MAX_CARD_FOLDERS).map((folder) => {
    room -= ruleBytesOf(folder)
    return room >= 0 ? folder : { ...NO_RULES, prefix: folder.prefix }
  })
}
