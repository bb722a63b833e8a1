import { randomBytes } from 'node:crypto'
import { pipeline } from 'node:stream/promises'
import { LRUCache } from 'lru-cache'
import type { Store } from '../../protocol/api.ts'
import { type HttpContext, HttpError } from '../monitoring/http-server.ts'

export const DOWNLOAD_PATH = '/download/'
const MAX_TICKETS = 256
const TICKET_MS = 60_000

/** A browser saves a download's URL with the file, so that URL holds a ticket that works once, not the token. */
export class Downloads {
  readonly #tickets = new LRUCache<string, { name: string; version?: number }>({
    max: MAX_TICKETS,
    ttl: TICKET_MS,
  })

  constructor(private readonly store: Store) {}

  /** Gives the path to fetch. It tries the read first, because only now can the page show an error. */
  async offer(name: string, version: number | undefined, signal: AbortSignal) {
    const trial = await this.store.get(name, { version, length: 1, signal })
    await trial.bytes()
    const path = DOWNLOAD_PATH + randomBytes(32).toString('base64url')
    this.#tickets.set(path, { name, version })
    return { path, unsettled: trial.unsettled }
  }

  async serve({ url, response, signal }: HttpContext): Promise<void> {
    const ticket = this.#tickets.get(url.pathname)
    if (!ticket) throw new HttpError(401, 'this download has expired; start it again from the dashboard')
    this.#tickets.delete(url.pathname)
    const download = await this.store.get(ticket.name, { version: ticket.version, signal })
    response.writeHead(200, {
      'Content-Type': 'application/octet-stream',
      'Content-Length': download.size,
      'Content-Disposition': `attachment; filename*=UTF-8''${encodedFileName(download.name)}`,
    })
    await pipeline(download, response)
  }
}

/** RFC 8187 escapes four characters more than `encodeURIComponent` does. */
function encodedFileName(name: string): string {
  const encoded = encodeURIComponent(name.slice(name.lastIndexOf('/') + 1))
  return encoded.replace(/['()*]/g, (character) => `%${character.charCodeAt(0).toString(16)}`)
}
