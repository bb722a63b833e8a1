import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, realpathSync, rmSync } from 'node:fs'
import module from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { remoteParts } from '../../dist/node/control/client.js'
import { findDaemon } from '../../dist/node/control/endpoint.js'
import { connectToDaemon } from '../../dist/node/control/handshake.js'
import { ensureIdentity, parseIdentity } from '../../dist/node/home/identity.js'
import { readKey } from '../../dist/node/home/key-file.js'
import { homeAt } from '../../dist/node/home/layout.js'
import { writeSettings } from '../../dist/node/home/settings.js'
import { createNode, foundStore } from '../../dist/node/index.js'
import { freeLoopbackAddress } from '../../dist/node/mesh/ports.js'

const BIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
const DAEMON = fileURLToPath(new URL('../../dist/node/daemon/daemon.js', import.meta.url))
const ROLES = { ann: 'member', bob: 'member', carol: 'member', former: 'client' }

/** A team of three. Carol's node is the real `rwmesh run` on a real home. The other two run in this process. */
export class Team {
  root = mkdtempSync(join(realpathSync(tmpdir()), 'rwmesh-damage-'))
  home = homeAt(join(this.root, 'carol'))
  folder = join(this.root, 'Team')
  others = []
  /** While Carol's node runs: the parts of its control socket. */
  carol
  #process
  #channel

  async found() {
    const homeOf = (name) => homeAt(join(this.root, name))
    const members = []
    for (const [name, role] of Object.entries(ROLES))
      members.push({ name, role, id: await ensureIdentity(homeOf(name)) })
    const configuration = await foundStore({ code: { k: 1, r: 2, w: 2, n: 3 }, members })
    const addresses = {}
    for (const name of ['ann', 'bob']) {
      const home = homeOf(name)
      const node = await createNode({
        privateKey: parseIdentity(home, await readKey(home)),
        listen: ['/ip4/127.0.0.1/tcp/0'],
        directory: home.storeFolder,
        configuration,
        addresses: { ...addresses },
      })
      this.others.push(node)
      addresses[name] = node.addresses
    }
    await writeSettings(this.home, { listen: await freeLoopbackAddress([]), addresses, configuration })
    mkdirSync(this.folder)
    // A node sets flags of V8, after which the compiled code that it saves is of no use to the next.
    if (module.enableCompileCache) await this.#spawn(DAEMON).ended
    assert.equal(await this.start(), undefined)
    // These give the home the files that a new one lacks.
    await this.ann.revoke('former')
    await this.carol.dashboard.enableMetrics({
      port: Number((await freeLoopbackAddress([])).split('/').at(-1)),
    })
    await this.carol.sync.add(this.folder, { prefix: 'team' })
  }

  get ann() {
    return this.others[0].store
  }

  /** Runs a command on Carol's home. */
  launch(...args) {
    return this.#spawn(BIN, ...args)
  }

  #spawn(...args) {
    const env = {
      ...process.env,
      RWMESH_HOME: this.home.root,
      NODE_COMPILE_CACHE: join(this.root, 'compiled'),
    }
    delete env.NODE_EXTRA_CA_CERTS
    const child = spawn(process.execPath, args, { env, stdio: ['ignore', 'pipe', 'pipe'] })
    let stderr = ''
    child.stderr.on('data', (chunk) => {
      stderr += chunk
    })
    return { child, ended: once(child, 'close').then(([code, signal]) => ({ code, signal, stderr })) }
  }

  /** Gives nothing once Carol's node serves, or else how it ended. */
  async start() {
    const running = this.launch('run')
    this.#process = running
    const ended = await Promise.race([
      once(running.child.stdout, 'data').then(() => undefined),
      running.ended,
    ])
    if (ended) return ended
    this.#channel = await connectToDaemon(await findDaemon(this.home))
    this.carol = remoteParts(this.#channel)
  }

  /** Gives how the node ended. */
  stop(signal) {
    this.#channel?.close()
    this.#process?.child.kill(signal)
    return this.#process?.ended
  }

  async close() {
    await this.stop('SIGKILL')
    await Promise.all(this.others.map((node) => node.stop()))
    rmSync(this.root, { recursive: true, force: true })
  }
}
