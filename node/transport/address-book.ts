import { readFile } from 'node:fs/promises'
import { type Multiaddr, multiaddr } from '@multiformats/multiaddr'
import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { writeDurably } from '../durable.ts'
import type { Roster } from './roster.ts'

export const MAX_ADDRESSES = 16
const MAX_ADDRESS_LENGTH = 512

/** Where the members can be dialled. Unlike libp2p's own, it never expires. Noise checks who answers. */
export class AddressBook {
  readonly #hints = new Map<string, string[]>()
  readonly #announced = new Map<string, string[]>()
  #saved: Promise<void> = Promise.resolve()

  private constructor(private readonly path: string) {}

  /** `hints` is by member name. */
  static async load(
    path: string,
    { members }: Roster,
    hints: Record<string, readonly string[]>,
  ): Promise<AddressBook> {
    const book = new AddressBook(path)
    for (const [name, addresses] of Object.entries(hints)) {
      const member = members.find((candidate) => candidate.name === name)
      // It may have left the store since the hint was written down.
      if (!member) continue
      book.#hints.set(
        member.id,
        addresses.map((address) => withoutPeerId(parseAddress(address))),
      )
    }
    // Only a cache: members announce themselves again when they dial.
    const stored = Object(await readFile(path, 'utf8').then(JSON.parse).catch(ignore))
    for (const { id } of members) book.#announced.set(id, usable(stored[id]))
    return book
  }

  addressesOf(memberId: string): Multiaddr[] {
    const addresses = new Set([
      ...(this.#hints.get(memberId) ?? []),
      ...(this.#announced.get(memberId) ?? []),
    ])
    return [...addresses].map((address) => multiaddr(address).encapsulate(`/p2p/${memberId}`))
  }

  learn(memberId: string, announced: readonly string[]): void {
    const addresses = usable(announced)
    if (addresses.length === 0 || addresses.join() === this.#announced.get(memberId)?.join()) return
    this.#announced.set(memberId, addresses)
    this.#saved = this.#saved
      .then(() =>
        writeDurably(this.path, `${JSON.stringify(Object.fromEntries(this.#announced), null, 2)}\n`),
      )
      .catch(ignore)
  }

  saved(): Promise<void> {
    return this.#saved
  }
}

export function parseAddress(address: string): Multiaddr {
  try {
    const parsed = multiaddr(address)
    if (parsed.getComponents().length > 0) return parsed
  } catch {}
  throw new InvalidInputError(
    `${quoted(String(address))} is not a multiaddr, such as /ip4/127.0.0.1/tcp/4701`,
  )
}

export function withoutPeerId(address: Multiaddr): string {
  return address.toString().replace(/\/p2p\/[^/]+$/, '')
}

function usable(addresses: unknown): string[] {
  return (Array.isArray(addresses) ? addresses : []).slice(0, MAX_ADDRESSES).flatMap((address) => {
    try {
      return address.length <= MAX_ADDRESS_LENGTH ? withoutPeerId(parseAddress(address)) : []
    } catch {
      return []
    }
  })
}
