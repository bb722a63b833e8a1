import { randomBytes } from 'node:crypto'
import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { freeLoopbackAddress } from '../../node/mesh/ports.ts'
import { eventually, expectFailure, occupy, useMesh } from '../cli/support.ts'
import { act, http } from './support.ts'

const { ask, run, put, home, mesh, path, statusOf } = useMesh('1,1,2,2')
let url
let origin
let token

async function open() {
  ;({ url } = await ask(['ui']))
  origin = new URL(url).origin
  token = new URL(url).searchParams.get('token')
}

async function doctor() {
  const { code, stdout } = await run(['doctor', '--json'])
  return { code, ...JSON.parse(stdout) }
}

describe('the dashboard', () => {
  let unasked

  beforeAll(async () => {
    const hooks = `export function load(url, context, next) {
      if (/prom-client|http-server/.test(url)) throw new Error('loaded ' + url)
      return next(url, context)
    }`
    const asModule = (source: string) => `data:text/javascript,${encodeURIComponent(source)}`
    const registration = `import { register } from 'node:module'; register("${asModule(hooks)}")`
    await ask(['stop'])
    // The node starts without the HTTP code, and so fails only when it is asked for the page.
    unasked = await run(['ui'], { env: { NODE_OPTIONS: `--import=${asModule(registration)}` } })
    await open()
  })

  test('no HTTP code is loaded until it is wanted', () => {
    expectFailure(unasked, 1, /loaded .*http-server/)
    const log = readFileSync(join(home('client'), 'node.log'), 'utf8')
    expect(log.match(/the node started/g)).toHaveLength(3)
  })

  test('ui leaves the node running, and gives the same link again', async () => {
    expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/\?token=[\w-]{43}$/)
    expect((await run(['ui'])).stdout).toBe(`${url}\n`)
    const { status, headers } = await http(url)
    expect(status).toBe(200)
    expect(headers['content-security-policy']).toMatch(/^default-src 'none'; script-src 'self';/)
  })

  test.each([
    ['/style.css', 'text/css', 200],
    ['/icon.svg', 'image/svg+xml', 200],
    ['/page/main.js', 'text/javascript', 200],
    ['/page/index.html', 'text/plain; charset=utf-8', 401],
  ])('without the token, %s gives %s', async (route, type, status) => {
    expect(await http(origin + route)).toMatchObject({ status, headers: { 'content-type': type } })
  })

  test.runIf(process.platform === 'linux')('it is bound to loopback', () => {
    const port = Number(new URL(url).port).toString(16).toUpperCase().padStart(4, '0')
    expect(readFileSync('/proc/net/tcp', 'utf8')).toContain(` 0100007F:${port} 00000000:0000 0A`)
  })

  test('without the token, or from another site, nothing is told and nothing is changed', async () => {
    const authorization = `Bearer ${token}`
    const upload = (headers, method = 'POST') =>
      http(`${origin}/api/upload?name=uninvited`, { method, headers })
    const replies = await Promise.all([
      http(origin),
      http(`${origin}/?token=${token.slice(1)}`),
      upload({}),
      upload({ authorization: 'Bearer wrong' }),
      http(url, { headers: { host: 'rebound.example' } }),
      upload({ authorization, host: '127.0.0.1.rebound.example' }),
      upload({ authorization, origin: 'http://other.example' }),
      upload({ authorization, origin: 'http://127.0.0.1:1' }),
      upload({ authorization, origin: 'null' }),
      upload({ authorization }, 'GET'),
      http(origin, { path: '/page/../server.js' }),
    ])
    expect(replies.map(({ status }) => status)).toEqual([
      401, 401, 401, 401, 403, 403, 403, 403, 403, 405, 401,
    ])
    expect(await (await act(url, 'version', { name: 'uninvited' })).json()).toBe(0)
    expect((await upload({ authorization, origin })).status).toBe(200)
  })

  test.each([
    ['upload', { name: 'a/../b' }, 400, /contains "\.\."/],
    ['upload', { name: 'uninvited', ifVersion: '0' }, 409, /version/],
    ['download', { name: 'absent' }, 404, /absent/],
    ['list', { page: '-1' }, 400, /page must be a whole number/],
    ['invite', { role: 'king' }, 400, /role must be/],
    ['stop', { name: 'client' }, 400, /serves this page/],
    ['stop', { name: '../other' }, 400, /no member/],
    ['constructor', {}, 404, /nothing here/],
  ])('%s %j is refused with its cause', async (action, parameters, status, message) => {
    const response = await act(url, action, parameters)
    expect(await response.text()).toMatch(message)
    expect(response.status).toBe(status)
  })

  test('a download can never be a page, and its link works once', async () => {
    await put('page.html', '<h1>hello</h1>')
    const { path } = await (await act(url, 'download', { name: 'page.html' })).json()
    expect(await http(origin + path)).toMatchObject({
      body: '<h1>hello</h1>',
      headers: {
        'content-type': 'application/octet-stream',
        'content-disposition': "attachment; filename*=UTF-8''page.html",
        'content-security-policy': expect.stringContaining('sandbox'),
        'x-content-type-options': 'nosniff',
      },
    })
    expect((await http(origin + path)).status).toBe(401)
  })

  test('an upload streams to the peers as it arrives, and one that is cut short stores nothing', async () => {
    const sent = async () => (await (await act(url, 'overview')).json()).status.traffic.bytesSent
    const before = await sent()
    const headers = { authorization: `Bearer ${token}`, 'content-length': 2 ** 30 }
    const upload = request(`${origin}/api/upload?name=cut`, { method: 'POST', headers }).on('error', () => {})
    upload.write(randomBytes(24 * 2 ** 20))
    await eventually(async () => expect(await sent()).toBeGreaterThan(before + 2 ** 20))
    upload.destroy()
    expect(await (await act(url, 'upload', { name: 'cut' }, { body: 'whole' })).json()).toMatchObject({
      version: 1,
    })
  })

  test('a listing shows a write at once, and only what lies directly in its folder', async () => {
    const names = ['a', 'a/10', 'a/9', 'a/b/c', 'a/b/d/e', 'ab']
    for (const name of names) await act(url, 'upload', { name }, { body: 'four' })
    const modified = expect.any(String)
    expect(await (await act(url, 'list', { folder: 'a', page: '7' })).json()).toEqual({
      rows: [
        { kind: 'folder', name: 'a/b', size: 8, modified, files: 2 },
        { kind: 'file', name: 'a/9', size: 4, modified, version: 1 },
        { kind: 'file', name: 'a/10', size: 4, modified, version: 1 },
      ],
      page: 0,
      pages: 1,
      total: 3,
    })
    const { rows } = await (await act(url, 'list')).json()
    expect(rows.slice(0, 3).map(({ kind, name }) => `${kind} ${name}`)).toEqual([
      'folder a',
      'file a',
      'file ab',
    ])
  })

  test('a closed dashboard comes back under another token, which is never logged', async () => {
    const old = { url, token }
    expect(await ask(['ui', '--close'])).toEqual({ wasOpen: true })
    await open()
    expect((await http(`${origin}/?token=${old.token}`)).status).toBe(401)
    const log = readFileSync(join(home('client'), 'node.log'), 'utf8')
    expect(log).toContain('the dashboard is open')
    for (const secret of [old.token, token, 'uninvited', 'absent']) expect(log).not.toContain(secret)
  })
})

describe('metrics', () => {
  let metrics

  test('they are off until asked for, and hold no name', async () => {
    expect(await ask(['metrics', 'status'])).toEqual({ enabled: false })
    expectFailure(await run(['metrics', 'on', '--port', '65536']), 2, /0 to 65535/)
    metrics = (await ask(['metrics', 'on', '--port', '0'])).url
    await eventually(async () => expect((await http(metrics)).body).toContain('\nrwmesh_objects 9\n'))
    const { body } = await http(metrics)
    expect(body.split('\n')).toEqual(
      expect.arrayContaining([
        'rwmesh_can_write 1',
        'rwmesh_margin_peers{operation="read"} 1',
        'rwmesh_margin_peers{operation="write"} 0',
        'rwmesh_peer_up{slot="1"} 1',
        expect.stringMatching(/^rwmesh_sent_bytes_total [1-9]/),
        expect.stringMatching(/^process_resident_memory_bytes [1-9]/),
      ]),
    )
    expect(body).not.toMatch(/page\.html|uninvited|peer1|rwm-/)
    expect((await http(metrics, { headers: { host: 'rebound.example' } })).status).toBe(403)
  })

  test('the choice outlives a restart, and a taken port does not keep the node down', async () => {
    // Outside the range of outgoing connections, one of which could take the port while it is free.
    const port = (await freeLoopbackAddress([])).split('/').at(-1)
    metrics = (await ask(['metrics', 'on', '--port', port])).url
    await ask(['stop'])
    const squatter = await occupy(port)
    await ask(['run', '--detach'])
    const { code, findings } = await doctor().finally(() => squatter.close())
    expect(code).toBe(1)
    expect(findings.at(-1)).toMatchObject({ check: 'metrics', message: expect.stringContaining('in use') })
    expect(await ask(['metrics', 'on'])).toEqual({ enabled: true, url: metrics })
    expect(await ask(['metrics', 'off'])).toEqual({ enabled: false })
    ;(await occupy(port)).close()
  })
})

describe('status and doctor', () => {
  test('a sound store has no problem', async () => {
    expect(await doctor()).toMatchObject({ code: 0, healthy: true })
    const { stdout } = await run(['status', '--survey'])
    expect(stdout).toMatch(/can read +yes: 1 more peer may leave/)
    expect(stdout).toMatch(/secrecy +all is encrypted/)
  })

  test('they say why a folder does not sync', async () => {
    await open()
    mkdirSync(path('work'))
    writeFileSync(path('work', 'plan.txt'), 'synced')
    await ask(['sync', 'add', path('work'), '--prefix', 'work'])
    await eventually(async () => expect((await run(['status'])).stdout).toMatch(/sync .*work: up to date/))
    await ask(['stop'])
    renameSync(path('work'), path('unmounted'))
    await open()
    await eventually(async () => expect((await ask(['status'])).folders[0].state).toBe('paused'))
    expect((await doctor()).findings.at(-1)).toMatchObject({
      level: 'problem',
      subject: path('work'),
      message: expect.stringMatching(/^paused: .*(missing|gone)/),
    })
  })

  test('they say who is away, since when, and why', async () => {
    await mesh('stop', 'peer2')
    const { stdout } = await run(['status'])
    expect(stdout).toMatch(/can write +no: 1 more peer must come back/)
    expect(stdout).toMatch(/away .*peer2 \(last seen /)
    const { code, findings } = await doctor()
    expect(code).toBe(1)
    expect(findings.find(({ subject }) => subject === 'peer2')).toMatchObject({
      details: [expect.stringMatching(/^\/ip4\/127\.0\.0\.1\/tcp\/\d+: connection refused$/)],
      advice: expect.stringContaining('no node listens on that port'),
    })
  })

  test('a large upload that cannot be stored still gets its answer', async () => {
    const response = await act(url, 'upload', { name: 'refused' }, { body: Buffer.alloc(32 * 2 ** 20) })
    expect(await response.text()).toMatch(/1 of 2 peers.*peer2/)
    expect(response.status).toBe(503)
  })

  test('with too few peers to read, a listing is refused rather than empty', async () => {
    await mesh('stop', 'peer1')
    const response = await act(url, 'list')
    expect(await response.text()).toMatch(/0 of 2 peers/)
    expect(response.status).toBe(503)
  })

  test('doctor explains a node that cannot start', async () => {
    writeFileSync(join(home('peer2'), 'identity.key'), 'not a key')
    const { code, stdout } = await run(['doctor', '--home', home('peer2')])
    expect(stdout).toMatch(/problem +node +this member's key.*is damaged/)
    expect(code).toBe(1)
    expect((await statusOf('peer2')).pid).toBe(null)
  })
})
