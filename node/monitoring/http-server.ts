import { once } from 'node:events'
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Log } from '../../protocol/environment.ts'
import { InvalidInputError, StoreError } from '../../protocol/errors.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import { AddressInUseError } from '../errors.ts'
import { hasCode } from '../os/files.ts'

const LOOPBACK = '127.0.0.1'
/** Against DNS rebinding, only these hosts are served. Any port is, since a tunnel may change it. */
const LOCAL_HOST = /^(127\.0\.0\.1|localhost|\[::1\])(:\d+)?$/i
const MAX_CONNECTIONS = 128
const MAX_HEADERS_MS = 30_000
const MAX_IDLE_MS = 300_000

const SAFE_HEADERS = new Map([
  ['Content-Security-Policy', "default-src 'none'; frame-ancestors 'none'; sandbox"],
  ['Cache-Control', 'no-store'],
  ['Cross-Origin-Opener-Policy', 'same-origin'],
  ['Cross-Origin-Resource-Policy', 'same-origin'],
  ['Referrer-Policy', 'no-referrer'],
  ['X-Content-Type-Options', 'nosniff'],
])

const STATUS_BY_ERROR = new Map([
  ['InvalidInputError', 400],
  ['NotAllowedError', 403],
  ['NotFoundError', 404],
  ['VersionConflictError', 409],
  ['TooFewPeersError', 503],
  ['BusyError', 503],
])

export interface Listener {
  url: string
  close(): Promise<void>
}

export interface HttpContext {
  request: IncomingMessage
  response: ServerResponse
  url: URL
  /** Aborts when the client goes away. */
  signal: AbortSignal
}

export class HttpError extends StoreError {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message)
  }
}

/** An HTTP server for this machine alone, which other sites cannot use. Its `url` is an origin; `close` aborts `closing`. */
export async function listenOnLoopback(
  port: number,
  log: Log,
  closing: AbortController,
  handle: (context: HttpContext) => Promise<void>,
): Promise<Listener> {
  // A large upload may take any time, so long as it moves.
  const server = createServer({ requestTimeout: 0, headersTimeout: MAX_HEADERS_MS })
  server.timeout = MAX_IDLE_MS
  server.maxConnections = MAX_CONNECTIONS
  server.on('request', async (request, response) => {
    const gone = new AbortController()
    response.once('close', () => gone.abort())
    response.setHeaders(SAFE_HEADERS)
    try {
      await handle({ request, response, url: localUrlOf(request), signal: gone.signal })
    } catch (error) {
      if (gone.signal.aborted) return
      if (!(error instanceof StoreError)) log.warn({ error }, 'an HTTP request failed')
      // A browser reads no reply until it has sent all of its upload.
      request.on('data', ignore)
      sendError(response, error)
    }
  })
  await once(server.listen(port, LOOPBACK), 'listening').catch((error) => {
    const refusal = `cannot listen on port ${port}`
    if (hasCode(error, 'EADDRINUSE')) throw new AddressInUseError(`${refusal}: it is in use; choose another`)
    throw hasCode(error, 'EACCES') ? new InvalidInputError(`${refusal}: permission denied`) : error
  })
  server.on('error', (error) => log.warn({ error }, 'an HTTP connection was not accepted'))
  return {
    url: `http://${LOOPBACK}:${(server.address() as AddressInfo).port}`,
    async close() {
      closing.abort()
      const closed = once(server.close(), 'close')
      server.closeAllConnections()
      await closed
    },
  }
}

export function send(response: ServerResponse, type: string, body: string): void {
  response.setHeader('Content-Type', type).end(body)
}

function localUrlOf({ headers: { host = '', origin }, url = '' }: IncomingMessage): URL {
  if (!LOCAL_HOST.test(host)) throw new HttpError(403, `this is served only as ${LOOPBACK} or localhost`)
  const ownOrigin = `http://${host}`
  if (origin !== undefined && origin !== ownOrigin) throw new HttpError(403, 'other sites may not use this')
  if (!url.startsWith('/') || !URL.canParse(ownOrigin + url)) throw new HttpError(400, 'the URL is malformed')
  return new URL(ownOrigin + url)
}

function sendError(response: ServerResponse, error: unknown): void {
  // Cutting the connection is the only way left to say that what was sent is not all.
  if (response.headersSent) return void response.destroy()
  const { name, message } = error as Error
  response.statusCode = error instanceof HttpError ? error.status : (STATUS_BY_ERROR.get(name) ?? 500)
  send(response, 'text/plain; charset=utf-8', `${message}\n`)
}
