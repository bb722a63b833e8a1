import { existsSync } from 'node:fs'
import { request } from 'node:http'
import { delimiter, join } from 'node:path'
import { text } from 'node:stream/consumers'

export function onPath(...names: string[]) {
  const folders = (process.env.PATH ?? '').split(delimiter)
  return names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync)
}

export const CHROMIUM = process.env.RWMESH_CHROMIUM ?? onPath('chromium', 'chromium-browser', 'google-chrome')

export async function launchBrowser() {
  const { chromium } = await import('playwright-core')
  return chromium.launch({
    executablePath: CHROMIUM,
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    ],
  })
}

/** Unlike `fetch`, it lets a test set Host, and sends the path as it is written. */
export function http(url: string, options = {}): Promise<{ status: number; headers: object; body: string }> {
  return new Promise((resolve, reject) => {
    request(url, { agent: false, ...options }, async (response) =>
      resolve({ status: response.statusCode, headers: response.headers, body: await text(response) }),
    )
      .on('error', reject)
      .end()
  })
}

/** Calls an action as the page does. */
export function act(url: string, action: string, parameters = {}, init = {}) {
  const { origin, searchParams } = new URL(url)
  return fetch(`${origin}/api/${action}?${new URLSearchParams(parameters)}`, {
    method: 'POST',
    headers: { authorization: `Bearer ${searchParams.get('token')}` },
    ...init,
  })
}
