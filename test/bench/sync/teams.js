// Five devices on loopback that share one folder, for each of the two programs.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { remoteParts } from '../../../dist/node/control/client.js'
import { findDaemon } from '../../../dist/node/control/endpoint.js'
import { connectToDaemon } from '../../../dist/node/control/handshake.js'
import { homeAt } from '../../../dist/node/home/layout.js'
import { freeLoopbackAddress } from '../../../dist/node/mesh/ports.js'
import { setUpSyncthing } from './syncthing.js'

const DEVICES = [1, 2, 3, 4, 5]
const BIN = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url))

export const run = async (command, ...args) => (await promisify(execFile)(command, args)).stdout

function makeFolders(scratch) {
  return DEVICES.map((device) => {
    const folder = join(scratch, `folder${device}`)
    mkdirSync(folder, { recursive: true })
    return folder
  })
}

/** Asks through the control socket, since starting a command would take more CPU than the question. */
export async function isUpToDate(home) {
  const channel = await connectToDaemon(await findDaemon(homeAt(home)))
  const [status] = await remoteParts(channel)
    .sync.status({})
    .finally(() => channel.close())
  return status.state === 'up to date'
}

/**
 * `onClose` is given each thing to do at the end, as soon as it is owed. `isStored` tells whether the first device's
 * changes are all in the store, and `keepFirst` stops all but so many devices.
 */
export async function startRwmesh(scratch, onClose) {
  const rwmesh = async (...args) => JSON.parse(await run(process.execPath, BIN, ...args, '--json'))
  const mesh = (verb, ...args) => rwmesh('mesh', verb, '--dir', join(scratch, 'mesh'), ...args)
  const folders = makeFolders(scratch)
  onClose(() => mesh('down'))
  await mesh('up')
  await mesh('stop', 'client')
  const peers = (await mesh('status')).peers.filter(({ up }) => up)
  for (const [index, { home }] of peers.entries()) await rwmesh('sync', 'add', folders[index], '--home', home)
  return {
    folders,
    pids: peers.map(({ pid }) => pid),
    isStored: () => isUpToDate(peers[0].home),
    keepFirst: (count) => mesh('stop', ...peers.slice(count).map(({ name }) => name)),
  }
}

export async function startSyncthing(scratch, onClose) {
  const folders = makeFolders(scratch)
  const addresses = []
  for (const _ of DEVICES) addresses.push(await freeLoopbackAddress(addresses))
  const commands = await setUpSyncthing(
    addresses.map((address, index) => ({
      home: join(scratch, `home${index}`),
      folder: folders[index],
      url: `tcp://127.0.0.1:${address.split('/').at(-1)}`,
    })),
  )
  const devices = commands.map(([program, ...args]) => {
    const child = spawn(program, args, { stdio: 'ignore' })
    const exit = once(child, 'exit')
    const stop = () => child.kill() && exit
    onClose(stop)
    return { pid: child.pid, stop }
  })
  return {
    folders,
    pids: devices.map(({ pid }) => pid),
    isStored: () => true,
    keepFirst: (count) => Promise.all(devices.slice(count).map(({ stop }) => stop())),
  }
}
