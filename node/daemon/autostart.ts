import { createHash } from 'node:crypto'
import { mkdir, readFile } from 'node:fs/promises'
import { homedir } from 'node:os'
import { dirname, isAbsolute, join } from 'node:path'
import { StoreError } from '../../protocol/errors.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import type { Home } from '../home/layout.ts'
import { withoutPassphrases } from '../home/passphrase.ts'
import { readStartupError } from '../home/startup-log.ts'
import { writeDurably } from '../os/durable.ts'
import { hasCode, unlessMissing } from '../os/files.ts'
import { removeWhenFree } from '../platform/held-files.ts'
import { runSystemProgram, runWindowsScript } from '../platform/programs.ts'
import { type System, thisSystem } from '../platform/system.ts'
import { launchdAgent, type ServiceSpec, startupScript, systemdUnit } from './autostart-files.ts'

/** The system's service manager is missing, or refused. */
export class AutostartError extends StoreError {
  override name = 'AutostartError'
}

/** One home's entry in the user's service manager. */
export interface LoginService {
  manager: NonNullable<System['loginManager']>
  name: string
  file: string
  render(spec: ServiceSpec): string
  enable(startNow: boolean): Promise<void>
  /** systemd and launchd also stop the node, if they started it. */
  disable(): Promise<void>
}

/** Gives undefined on a system other than Linux, macOS and Windows. */
export function loginService(home: Home, { loginManager }: System = thisSystem): LoginService | undefined {
  // One user may have several homes.
  const name = `rwmesh-${createHash('sha256').update(home.root).digest('hex').slice(0, 12)}`
  if (loginManager === 'systemd') return systemd(`${name}.service`)
  if (loginManager === 'launchd') return launchd(name)
  return loginManager && startupFolder(name, home)
}

export async function isInstalled(home: Home): Promise<boolean> {
  const service = loginService(home)
  return service !== undefined && (await installedText(service)) !== undefined
}

/** If the manager refuses, the file is put back as it was. */
export async function install(service: LoginService, text: string, startNow: boolean): Promise<void> {
  const before = await installedText(service)
  await mkdir(dirname(service.file), { recursive: true })
  await writeDurably(service.file, text)
  try {
    await service.enable(startNow)
  } catch (error) {
    if (before === undefined) await service.disable().catch(ignore)
    await (before === undefined ? removeWhenFree(service.file) : writeDurably(service.file, before))
    throw error
  }
}

/** Tells whether there was anything to remove. */
export async function uninstall(service: LoginService): Promise<boolean> {
  if ((await installedText(service)) === undefined) return false
  await service.disable()
  await removeWhenFree(service.file)
  return true
}

function installedText({ file }: LoginService): Promise<string | undefined> {
  return unlessMissing(readFile(file, 'utf8'))
}

function systemd(name: string): LoginService {
  const { XDG_CONFIG_HOME = '' } = process.env
  const configFolder = isAbsolute(XDG_CONFIG_HOME) ? XDG_CONFIG_HOME : join(homedir(), '.config')
  const systemctl = (...args: string[]) => run('systemctl', '--user', ...args)
  return {
    manager: 'systemd',
    name,
    file: join(configFolder, 'systemd', 'user', name),
    render: systemdUnit,
    async enable(startNow) {
      await systemctl('daemon-reload')
      await systemctl('enable', ...(startNow ? ['--now'] : []), name)
    },
    disable: () => systemctl('disable', '--now', name),
  }
}

/** launchd loads whatever is in the agents' folder at each login. */
function launchd(name: string): LoginService {
  const domain = `gui/${process.getuid?.()}`
  const file = join(homedir(), 'Library', 'LaunchAgents', `${name}.plist`)
  // This fails for an agent that is not loaded.
  const disable = () => run('launchctl', 'bootout', `${domain}/${name}`).catch(ignore)
  return {
    manager: 'launchd',
    name,
    file,
    render: launchdAgent,
    async enable(startNow) {
      if (!startNow) return
      await disable()
      await run('launchctl', 'bootstrap', domain, file)
    },
    disable,
  }
}

/** Windows runs whatever is in the user's Startup folder at each login. Unlike a scheduled task, that needs no administrator. */
function startupFolder(name: string, home: Home): LoginService {
  const roaming = process.env.APPDATA || join(homedir(), 'AppData', 'Roaming')
  const file = join(roaming, 'Microsoft', 'Windows', 'Start Menu', 'Programs', 'Startup', `${name}.cmd`)
  return {
    manager: 'Windows',
    name,
    file,
    render: startupScript,
    async enable(startNow) {
      if (!startNow || (await runWindowsScript(file, withoutPassphrases()))) return
      const why = (await readStartupError(home)) ?? '"rwmesh run" shows why'
      throw new AutostartError(`the node did not start: ${why}`)
    },
    disable: async () => {},
  }
}

async function run(program: string, ...args: string[]): Promise<void> {
  try {
    await runSystemProgram(program, args, withoutPassphrases())
  } catch (error) {
    throw new AutostartError(
      `"${[program, ...args].join(' ')}" failed: ${whyFailed(program, error)}; "rwmesh autostart --print" shows the service, to set up by hand`,
    )
  }
}

function whyFailed(program: string, error: unknown): string {
  if (hasCode(error, 'ENOENT')) return `there is no ${program}`
  const { stderr = '', code, signal } = Object(error)
  return String(stderr).trim().replace(/\s+/g, ' ').slice(0, 300) || `it ended with ${signal ?? code}`
}
