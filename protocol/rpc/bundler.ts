import type { Network } from '../environment.ts'
import { MAX_BUNDLE_PARTS, MAX_BUNDLED_PAYLOAD_BYTES } from '../limits.ts'
import { isConfigurationId } from '../records.ts'
import type { Request, Response } from '../schema/index.ts'
import { defined } from '../support/defined.ts'
import { extended } from '../support/extended.ts'
import { PART_KINDS, payloadBytes } from '../wire/messages.ts'

interface Waiting extends Omit<PromiseWithResolvers<Response>, 'promise'> {
  request: Request
}

/** Wraps the network to one member. Small requests of the same kind that are made together share one message. */
export class Bundler implements Network {
  /** By kind and term. */
  readonly #filling = new Map<string, Waiting[]>()

  constructor(
    private readonly network: Network,
    private readonly isOffered: () => boolean,
  ) {}

  request(memberId: string, request: Request): Promise<Response> {
    const kind = PART_KINDS.find((each) => request[each])
    if (!kind || !isSmall(request) || !this.isOffered()) return this.network.request(memberId, request)
    const key = kind + request.term
    const bundle = this.#filling.get(key) ?? this.#begin(memberId, key)
    return new Promise((resolve, reject) => {
      if (bundle.push({ request, resolve, reject }) === MAX_BUNDLE_PARTS) this.#filling.delete(key)
    })
  }

  disconnect(memberId: string): void {
    this.network.disconnect(memberId)
  }

  #begin(memberId: string, key: string): Waiting[] {
    const bundle: Waiting[] = []
    this.#filling.set(key, bundle)
    Promise.resolve()
      .then(() => {
        if (this.#filling.get(key) === bundle) this.#filling.delete(key)
        return this.#send(memberId, bundle)
      })
      .catch((error) => {
        for (const { reject } of bundle) reject(error)
      })
    return bundle
  }

  async #send(memberId: string, bundle: Waiting[]): Promise<void> {
    const last = defined(bundle.at(-1))
    if (bundle.length === 1) return last.resolve(this.network.request(memberId, last.request))
    const { id, storeId, term, mark, incarnation, incarnationsDigest } = last.request
    const parts = bundle.map(({ request: { prepare, stage, accept, commit } }) => ({
      prepare,
      stage,
      accept,
      commit,
    }))
    const request = { id, storeId, term, mark, incarnation, incarnationsDigest, bundle: { parts } }
    const { bundle: reply, ...shared } = await this.network.request(memberId, request)
    for (const [index, { resolve }] of bundle.entries()) resolve(extended(shared, reply?.parts[index] ?? {}))
  }
}

function isSmall({ prepare, stage, accept, commit }: Request): boolean {
  if (stage)
    return stage.sequence === 0 && stage.last && payloadBytes(stage.extents) <= MAX_BUNDLED_PAYLOAD_BYTES
  return !isConfigurationId((prepare ?? accept?.record ?? commit?.record)?.objectId ?? '')
}
