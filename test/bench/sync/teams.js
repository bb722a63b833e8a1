// Five devices on loopback that share one folder, for each of the two programs.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { freeLoopbackAddress } from '../../../dist/node/mesh/ports.js'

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
  const devices = []
  for (const device of DEVICES) {
    const home = join(scratch, `home${device}`)
    await run('syncthing', 'generate', '--home', home, '--no-default-folder', '--skip-port-probing')
    const id = (await run('syncthing', 'serve', '--home', home, '--device-id')).trim()
    const address = await freeLoopbackAddress(devices.map((each) => each.address))
    devices.push({ home, id, address, url: `tcp://127.0.0.1:${address.split('/').at(-1)}` })
  }
  const pids = devices.map(({ home, url }, index) => {
    writeFileSync(join(home, 'config.xml'), configuration(devices, url, folders[index]))
    // With STMONITORED it runs as one process, not as a monitor and its child.
    const env = { ...process.env, STMONITORED: '1', STNOUPGRADE: '1' }
    const child = spawn('syncthing', ['serve', '--home', home, '--no-browser', '--no-restart'], {
      env,
      stdio: 'ignore',
    })
    const exit = once(child, 'exit')
    onClose(() => child.kill() && exit)
    return child.pid
  })
  return { folders, pids }
}

/** Its defaults, but for a watcher delay of 1 s, normal priority, and nothing that leaves this machine. */
function configuration(devices, listen, folder) {
  const options = {
    listenAddress: listen,
    globalAnnounceEnabled: false,
    localAnnounceEnabled: false,
    relaysEnabled: false,
    natEnabled: false,
    stunKeepaliveStartS: 0,
    urAccepted: -1,
    crashReportingEnabled: false,
    autoUpgradeIntervalH: 0,
    startBrowser: false,
    setLowPriority: false,
    reconnectionIntervalS: 5,
  }
  return `<configuration version="36">
    <folder id="bench" path="${folder}" type="sendreceive" rescanIntervalS="3600" fsWatcherEnabled="true" fsWatcherDelayS="1">
      ${devices.map(({ id }) => `<device id="${id}"/>`).join('')}
    </folder>
    ${devices.map(({ id, url }) => `<device id="${id}" compression="metadata"><address>${url}</address></device>`).join('')}
    <gui enabled="false"><address>127.0.0.1:0</address></gui>
    <options>${Object.entries(options)
      .map(([name, value]) => `<${name}>${value}</${name}>`)
      .join('')}</options>
  </configuration>`
}
