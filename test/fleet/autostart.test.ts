import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterEach, beforeAll, beforeEach, describe, expect, test, vi } from 'vitest'
import { install, loginService, uninstall } from '../../node/daemon/autostart.ts'
import { launchdAgent, startupScript, systemdUnit } from '../../node/daemon/autostart-files.ts'
import { checkStartAtLogin } from '../../node/doctor/home.ts'
import { ensureIdentity, setPassphrase } from '../../node/home/identity.ts'
import { readKey } from '../../node/home/key-file.ts'
import { homeAt } from '../../node/home/layout.ts'
import { writeSettings } from '../../node/home/settings.ts'
import { MACOS, WINDOWS } from '../../node/platform/system.ts'
import { BIN, expectFailure, isPosix, json, rwmesh, useFolder } from '../cli/support.ts'

const AWKWARD = `a "b" 'c' 100%h $HOME \\n <é> & ;`
const folder = useFolder()
const fakes = join(folder, 'bin')
const callLog = join(folder, 'calls')
const calls = () => readFileSync(callLog, 'utf8').split('\n').filter(Boolean)
const analyzer = spawnSync('sh', ['-c', 'command -v systemd-analyze'], { encoding: 'utf8' }).stdout?.trim()

async function homeCalled(name) {
  const home = homeAt(join(folder, name))
  await ensureIdentity(home)
  await writeSettings(home, { listen: '/ip4/127.0.0.1/tcp/0', addresses: {} })
  return { home, on: (...args) => ['autostart', '--home', home.root, ...args] }
}

beforeAll(() => {
  mkdirSync(fakes)
  const script = `#!/bin/sh\necho "\${0##*/} $*" >> "$CALLS"\n[ -z "$REFUSAL" ] || { echo "$REFUSAL" >&2; exit 1; }\n`
  for (const name of ['systemctl', 'launchctl']) writeFileSync(join(fakes, name), script, { mode: 0o755 })
})

// No real service manager is on this PATH, and no real folder of services is under this HOME.
beforeEach(() => {
  const env = { HOME: join(folder, 'user'), XDG_CONFIG_HOME: '', PATH: fakes, CALLS: callLog }
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value)
  rmSync(env.HOME, { recursive: true, force: true })
  writeFileSync(callLog, '')
})
afterEach(() => void vi.unstubAllEnvs())

describe.runIf(process.platform === 'linux')('with systemd', () => {
  test('a unit is shown, installed and removed', async () => {
    const { home, on } = await homeCalled('plain')
    const { stdout: text } = await rwmesh(on('--print'))
    expect(text).toContain(`ExecStart="${process.execPath}" "${BIN}" "run" "--home" "${home.root}"\n`)
    expect(existsSync(join(folder, 'user'))).toBe(false)

    const { file, name } = await json(on())
    expect(file).toBe(join(folder, 'user/.config/systemd/user', name))
    expect(readFileSync(file, 'utf8')).toBe(text)
    rmSync(home.root, { recursive: true })
    expect(await json(on('--remove'))).toMatchObject({ wasInstalled: true })
    expect(existsSync(file)).toBe(false)
    expect(calls()).toEqual(
      ['daemon-reload', `enable --now ${name}`, `disable --now ${name}`].map(
        (call) => `systemctl --user ${call}`,
      ),
    )
    expectFailure(await rwmesh(on('--remove')), 2, /no store in/)
  })

  test('a refusal is passed on, and leaves no unit behind', async () => {
    const { home, on } = await homeCalled('refused')
    expectFailure(await rwmesh(on(), { env: { REFUSAL: 'Failed to connect to bus' } }), 1, /to bus.*--print/)
    expectFailure(await rwmesh(on(), { env: { PATH: folder } }), 1, /there is no systemctl/)
    expect(existsSync(loginService(home).file)).toBe(false)
  })

  test('a locked key needs a passphrase file that opens it', async () => {
    const { home, on } = await homeCalled('locked')
    await setPassphrase(home, await readKey(home), 'sesame')
    const path = join(folder, 'passphrase')
    expectFailure(await rwmesh(on()), 2, /locked.*--passphrase-file/)
    writeFileSync(path, 'barley\n', { mode: 0o600 })
    expectFailure(await rwmesh(on('--passphrase-file', path)), 2, /does not open/)
    writeFileSync(path, 'sesame\n')
    const { file } = await json(on('--passphrase-file', 'passphrase'), { cwd: folder })
    expect(readFileSync(file, 'utf8')).toContain(`Environment="RWMESH_PASSPHRASE_FILE=${path}"`)
    expect(readFileSync(file, 'utf8')).not.toContain('sesame')
  })

  test.runIf(analyzer)('systemd itself reads awkward paths as they were meant', () => {
    const program = join(folder, 'no de%h$x')
    symlinkSync(process.execPath, program)
    const file = join(folder, 'awkward.service')
    writeFileSync(
      file,
      systemdUnit({ name: 'awkward', command: [program, AWKWARD], environment: { P: AWKWARD } }),
    )
    const env = { ...process.env, SYSTEMD_LOG_LEVEL: 'debug', XDG_RUNTIME_DIR: folder }
    const { status, stdout } = spawnSync(analyzer, ['--user', '--man=no', 'verify', file], {
      env,
      encoding: 'utf8',
    })
    expect(status).toBe(0)
    expect(stdout).toContain(`Environment: P=${AWKWARD}\n`)
    // It shows the line quoted for a shell, before `$$` becomes `$`.
    const words = /Command Line: (.*)/.exec(stdout)[1]
    const { stdout: parsed } = spawnSync('/bin/sh', ['-c', `printf '%s\\n' ${words}`], { encoding: 'utf8' })
    expect(parsed).toBe(`${program}\n${AWKWARD.split('$').join('$$')}\n`)
  })
})

test.runIf(isPosix)('a launchd agent is escaped, loaded and unloaded', async () => {
  const service = loginService(homeAt(join(folder, 'mac')), MACOS)
  const { name, file } = service
  await install(
    service,
    service.render({ name, command: ['/bin/node', AWKWARD], environment: {}, errorFile: '/h/startup.log' }),
    true,
  )
  expect(file).toBe(join(folder, 'user/Library/LaunchAgents', `${name}.plist`))
  expect(readFileSync(file, 'utf8')).toContain(`<string>a "b" 'c' 100%h $HOME \\n &lt;é&gt; &amp; ;</string>`)
  expect(readFileSync(file, 'utf8')).toContain('<key>StandardErrorPath</key><string>/h/startup.log</string>')
  expect(readFileSync(file, 'utf8')).toContain('<key>ProcessType</key><string>Interactive</string>')
  expect([await uninstall(service), await uninstall(service)]).toEqual([true, false])
  const domain = `gui/${process.getuid()}`
  const bootout = `launchctl bootout ${domain}/${name}`
  expect(calls()).toEqual([bootout, `launchctl bootstrap ${domain} ${file}`, bootout])
})

test('a path cannot add lines to a service file', () => {
  for (const render of [systemdUnit, launchdAgent, startupScript]) {
    expect(() => render({ name: 'x', command: ['/bin/node', 'a\nb'], environment: {} })).toThrow(
      /control character/,
    )
  }
})

test('a script for Windows keeps its paths as they are, and leaves no window open', () => {
  const command = ['C:\\node.exe', 'run', '--home', 'D:\\']
  const text = startupScript({ command, environment: { P: 'é %PATH% & !a!' }, errorFile: 'D:\\startup.log' })
  expect(text.split('\r\n').slice(-4)).toEqual([
    '"%SystemRoot%\\System32\\chcp.com" 65001 >nul',
    'set "P=é %%PATH%% & !a!"',
    '"C:\\node.exe" "run" "--home" "D:\\\\" "--detach" >nul 2>"D:\\startup.log"',
    '',
  ])
})

test.runIf(isPosix)(
  'on Windows, a node that does not start says why, and leaves no script behind',
  async () => {
    const { home } = await homeCalled('windows')
    const cmd = join(folder, 'System32', 'cmd.exe')
    mkdirSync(join(cmd, '..'))
    vi.stubEnv('SystemRoot', folder)
    vi.stubEnv('APPDATA', join(folder, 'user'))
    const service = loginService(home, WINDOWS)
    expect(service.file).toMatch(/user\/Microsoft\/Windows\/Start Menu\/Programs\/Startup\/rwmesh-\w+\.cmd$/)
    writeFileSync(cmd, `#!/bin/sh\necho 'rwmesh: the port is in use' > ${home.startupLogFile}; exit 1`, {
      mode: 0o755,
    })
    await expect(install(service, 'text', true)).rejects.toThrow('the node did not start: the port is in use')
    expect(existsSync(service.file)).toBe(false)
    writeFileSync(cmd, '#!/bin/sh\necho "$RWMESH_SCRIPT" >> "$CALLS"')
    await install(service, 'text', true)
    expect([calls(), await uninstall(service)]).toEqual([[service.file], true])
  },
)

test('doctor tells why the last start at login failed, and each start forgets the one before', async () => {
  const { home } = await homeCalled('failing')
  const told = async (printed) => {
    writeFileSync(home.startupLogFile, printed)
    return (await checkStartAtLogin(home)).map(({ message }) => message)
  }
  expect(await told('rwmesh: warning: a\n')).toEqual([])
  expect(await told('rwmesh: warning: a\r\nrwmesh: b\r\n')).toEqual(['it did not start at login: b'])
  expect(await told('node:internal\n  throw err\n\nError: no module\n')).toEqual([
    'it did not start at login: Error: no module',
  ])
  rmSync(home.settingsFile)
  expectFailure(await rwmesh(['run', '--home', home.root]), 2, /no store in/)
  expect(await checkStartAtLogin(home)).toEqual([])
})
