import { execFile } from 'node:child_process'
import { createHash } from 'node:crypto'
import { mkdir, readFile, rm } from 'node:fs/promises'
import { homedir } from 'node:os'
import { dirname, isAbsolute, join } from 'node:path'
import { promisify } from 'node:util'
import { StoreError } from '../../protocol/errors.ts'
import { ignore } from '../../protocol/support/waiting.ts'
import type { Home } from '../home/layout.ts'
import { withoutPassphrases } from '../home/passphrase.ts'
import { writeDurably } from '../os/durable.ts'
import { hasCode, unlessMissing } from '../os/files.ts'
import { launchdAgent, type ServiceSpec, systemdUnit } from './autostart-files.ts'

const MAX_COMMAND_MS = 60_000

/** The system's service manager is missing, or refused. */
export class AutostartError extends StoreError {
  override name = 'AutostartError'
}

/** One home's entry in the user's service manager. */
export interface LoginService {
  manager: 'systemd' | 'launchd'
  name: string
  file: string
  render(spec: ServiceSpec): string
  enable(startNow: boolean): Promise<void>
  /** Also stops the node, if the manager started it. */
  disable(): Promise<void>
}

/** Gives undefined on a system with neither systemd nor launchd. */
export function loginService(home: Home, platform = process.platform): LoginService | undefined {
  // One user may have several homes.
  const name = `rwmesh-${createHash('sha256').update(home.root).digest('hex').slice(0, 12)}`
  return platform === 'linux' ? systemd(`${name}.service`) : platform === 'darwin' ? launchd(name) : undefined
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
    await (before === undefined ? rm(service.file, { force: true }) : writeDurably(service.file, before))
    throw error
  }
}

/** Tells whether there was anything to remove. */
export async function uninstall(service: LoginService): Promise<boolean> {
  if ((await installedText(service)) === undefined) return false
  await service.disable()
  await rm(service.file, { force: true })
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

async function run(program: string, ...args: string[]): Promise<void> {
  try {
    await promisify(execFile)(program, args, { timeout: MAX_COMMAND_MS, env: withoutPassphrases() })
  } catch (error) {
    const { stderr, code, signal } = Object(error)
    const said = String(stderr ?? '')
      .trim()
      .replace(/\s+/g, ' ')
      .slice(0, 300)
    const why = hasCode(error, 'ENOENT')
      ? `there is no ${program}`
      : said || `it ended with ${signal ?? code}`
    throw new AutostartError(
      `"${[program, ...args].join(' ')}" failed: ${why}; "rwmesh autostart --print" shows the service, to set up by hand`,
    )
  }
}
