import { createHash, randomBytes, timingSafeEqual } from 'node:crypto'
import { readdir, readFile } from 'node:fs/promises'
import {
  type HttpContext,
  HttpError,
  type Listener,
  listenOnLoopback,
  send,
} from '../monitoring/http-server.ts'
import type { Observed } from '../monitoring/observed.ts'
import { createActions } from './actions.ts'
import { DOWNLOAD_PATH, Downloads } from './downloads.ts'

const PAGE_FOLDER = new URL('./page/', import.meta.url)
const ACTION_PATH = '/api/'
const PAGE_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  // The browser then refuses to parse any string as markup, should a script ever try.
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ')

/** Serves the page. The token is not kept in a cookie, since a browser would send that to every port of this machine. */
export async function serveDashboard(node: Observed): Promise<Listener> {
  const token = randomBytes(32).toString('base64url')
  const closing = new AbortController()
  const markup = await readPageFile('index.html')
  const assets = await loadAssets()
  const downloads = new Downloads(node.store)
  const actions = new Map(Object.entries(await createActions(node, downloads, closing.signal)))

  async function handle(context: HttpContext): Promise<void> {
    const { request, response, url } = context
    const path = url.pathname
    const isAction = path.startsWith(ACTION_PATH)
    const method = isAction ? 'POST' : 'GET'
    if (request.method !== method) {
      response.setHeader('Allow', method)
      throw new HttpError(405, `use ${method} here`)
    }
    const asset = assets.get(path)
    if (asset) return send(response, asset.type, asset.body)
    if (path.startsWith(DOWNLOAD_PATH)) return downloads.serve(context)

    const offered = isAction
      ? request.headers.authorization?.replace(/^Bearer /, '')
      : url.searchParams.get('token')
    if (!timingSafeEqual(digest(offered ?? ''), digest(token))) {
      throw new HttpError(401, 'this link is incomplete or has expired; run "rwmesh ui" for a new one')
    }
    if (path === '/') {
      response.setHeader('Content-Security-Policy', PAGE_POLICY)
      return send(response, 'text/html; charset=utf-8', markup)
    }
    const action = isAction && actions.get(path.slice(ACTION_PATH.length))
    if (!action) throw new HttpError(404, 'there is nothing here')
    send(response, 'application/json', JSON.stringify((await action(context)) ?? null))
  }

  const listener = await listenOnLoopback(0, node.log, closing, handle)
  node.log.info({ origin: listener.url }, 'the dashboard is open')
  return { ...listener, url: `${listener.url}/?token=${token}` }
}

/** The page's code, which is the same in every installation and so needs no token. */
async function loadAssets(): Promise<Map<string, { type: string; body: string }>> {
  const assets = new Map([
    ['/style.css', { type: 'text/css', body: await readPageFile('style.css') }],
    ['/icon.svg', { type: 'image/svg+xml', body: await readPageFile('icon.svg') }],
  ])
  for (const name of await readdir(PAGE_FOLDER)) {
    if (name.endsWith('.js'))
      assets.set(`/page/${name}`, { type: 'text/javascript', body: await readPageFile(name) })
  }
  return assets
}

function readPageFile(name: string): Promise<string> {
  return readFile(new URL(name, PAGE_FOLDER), 'utf8')
}

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest()
}
