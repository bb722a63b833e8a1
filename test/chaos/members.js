import { join } from 'node:path'
import { remoteParts } from '../../dist/node/control/client.js'
import { findDaemon } from '../../dist/node/control/endpoint.js'
import { connectToDaemon } from '../../dist/node/control/handshake.js'
import { openSession } from '../../dist/node/control/session.js'
import { killDaemon, stopDaemon } from '../../dist/node/control/stop.js'
import { homeAt } from '../../dist/node/home/layout.js'

/** The processes of a local mesh, and of those who have joined it since. */
export class Members {
  constructor(mesh) {
    this.mesh = mesh
    /** Those that are meant to run. */
    this.names = mesh.names
    /** The mesh's own client, which never leaves. */
    this.observer = mesh.names.at(-1)
  }

  home(name) {
    return homeAt(join(this.mesh.folder, name))
  }

  async start(names) {
    const founders = names.filter((name) => this.mesh.names.includes(name))
    const newcomers = names.filter((name) => !founders.includes(name))
    const [ofFounders, ...ofNewcomers] = await Promise.all([
      this.mesh.start(founders, { keep: true }),
      ...newcomers.map((name) => openSession(this.home(name), { keep: true })),
    ])
    for (const session of [...ofFounders.values(), ...ofNewcomers]) await session.close()
  }

  async kill(names) {
    await Promise.all(names.map((name) => killDaemon(this.home(name))))
  }

  async stopForGood(names) {
    this.names = this.names.filter((name) => !names.includes(name))
    await Promise.all(names.map((name) => stopDaemon(this.home(name))))
  }

  async pidOf(name) {
    return (await findDaemon(this.home(name))).pid
  }

  /** A member that was killed comes back with another socket, so each use connects afresh. */
  async withStore(name, use) {
    const endpoint = await findDaemon(this.home(name))
    if (!endpoint) throw Object.assign(new Error('not running'), { name: 'NotRunningError' })
    const channel = await connectToDaemon(endpoint)
    return use(remoteParts(channel).store).finally(() => channel.close())
  }
}
