import { execFile, execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { openSession } from '../../../dist/node/control/session.js'
import { parseIdentity } from '../../../dist/node/home/identity.js'
import { readKey } from '../../../dist/node/home/key-file.js'
import { homeAt } from '../../../dist/node/home/layout.js'
import { readSettings } from '../../../dist/node/home/settings.js'
import { createNode } from '../../../dist/node/index.js'
import { MIB } from './measure.js'

export const STANDARD = { k: 2, r: 3, w: 4, n: 5 }
const CLI = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url))
const running = new Set()

export const node = (...args) => promisify(execFile)(process.execPath, args, { maxBuffer: 64 * MIB })

/** A process for each peer and for the client, on loopback, as `rwmesh mesh up` makes them. */
export async function startMesh(folder, code = STANDARD, cli = CLI) {
  const mesh = new Mesh(join(folder, `mesh-${code.n}`), code, cli)
  running.add(mesh)
  await mesh.control('up', '--code', Object.values(code).join())
  return mesh
}

/** Synchronous, so that it can run as the process exits. */
export function endMeshes() {
  for (const { folder } of running) execFileSync(process.execPath, [CLI, 'mesh', 'down', '--dir', folder])
  running.clear()
}

class Mesh {
  /** As `mesh status` gives them, the client last. */
  members = []

  constructor(folder, code, cli) {
    this.cli = cli
    this.folder = folder
    this.code = code
  }

  get peers() {
    return this.members.slice(0, -1)
  }

  get clientHome() {
    return homeAt(join(this.folder, 'client'))
  }

  async control(...args) {
    this.members = JSON.parse(
      (await node(this.cli, 'mesh', ...args, '--dir', this.folder, '--json')).stdout,
    ).peers
  }

  /** Runs a command as the client. */
  command(...args) {
    return node(this.cli, ...args, '--home', this.clientHome.root)
  }

  /** Lends `work` the store of the client's process. */
  async withSession(work) {
    const session = await openSession(this.clientHome)
    return work(session.store).finally(() => session.close())
  }

  /** The peers' ports on loopback, by name. */
  async ports() {
    const portOf = async (home) => Number((await readSettings(homeAt(home))).listen.split('/').at(-1))
    return Object.fromEntries(
      await Promise.all(this.peers.map(async ({ name, home }) => [name, await portOf(home)])),
    )
  }

  /** Stops the client's process, and lends `work` a library node in its place, which dials `ports`. */
  async withLibrary(work, ports) {
    await this.control('stop', 'client')
    const addresses = Object.entries(ports ?? (await this.ports())).map(([name, port]) => [
      name,
      [`/ip4/127.0.0.1/tcp/${port}`],
    ])
    const client = await createNode({
      privateKey: parseIdentity(this.clientHome, await readKey(this.clientHome)),
      configuration: (await readSettings(this.clientHome)).configuration,
      // A new folder knows no other way to the peers, and on a new port they cannot dial it first.
      directory: join(this.folder, `library-${crypto.randomUUID()}`),
      listen: ['/ip4/127.0.0.1/tcp/0'],
      addresses: Object.fromEntries(addresses),
    })
    return work(client.store).finally(() => client.stop())
  }
}

/** A number from one of a process's files in /proc, such as `VmHWM` in `status`. */
export function procField(pid, file, field) {
  return Number(new RegExp(`^${field}:\\s+(\\d+)`, 'm').exec(readFileSync(`/proc/${pid}/${file}`, 'utf8'))[1])
}
