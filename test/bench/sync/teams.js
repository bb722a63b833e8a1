// Five devices on loopback that share one folder, for each of the two programs.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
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

/** `onClose` is given each thing to do at the end, as soon as it is owed. */
export async function startRwmesh(scratch, onClose) {
  const rwmesh = async (...args) => JSON.parse(await run(process.execPath, BIN, ...args, '--json'))
  const mesh = (verb, ...args) => rwmesh('mesh', verb, '--dir', join(scratch, 'mesh'), ...args)
  const folders = makeFolders(scratch)
  onClose(() => mesh('down'))
  await mesh('up')
  await mesh('stop', 'client')
  const peers = (await mesh('status')).peers.filter(({ up }) => up)
  for (const [index, { home }] of peers.entries()) await rwmesh('sync', 'add', folders[index], '--home', home)
  return { folders, pids: peers.map(({ pid }) => pid) }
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
  const pids = commands.map(([program, ...args]) => {
    const child = spawn(program, args, { stdio: 'ignore' })
    const exit = once(child, 'exit')
    onClose(() => child.kill() && exit)
    return child.pid
  })
  return { folders, pids }
}
