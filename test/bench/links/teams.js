// Four devices in the office and one on the laptop that share a folder, for each of the two programs.
import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { until } from '../sync/measure.js'
import { setUpSyncthing } from '../sync/syncthing.js'
import { isUpToDate } from '../sync/teams.js'
import { LAPTOP, OFFICE } from './line.js'

const BIN = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url))

/** The laptop is the last. */
function devicesOn(line) {
  return [1, 2, 3, 4, 5].map((number) => {
    const folder = join(line.folder, `folder${number}`)
    mkdirSync(folder)
    const [host, address] = number === 5 ? [line.laptop, LAPTOP] : [line.office, OFFICE]
    const home = join(line.folder, `home${number}`)
    return { name: `device${number}`, host, address, port: 4700 + number, folder, home }
  })
}

function runs(line, device, command) {
  let child
  device.start = () => {
    child = line.launch([...device.host.enter, ...command], ['ignore', 'pipe', 'ignore'])
    return once(child.stdout.resume(), 'data')
  }
  device.kill = () => child.kill('SIGKILL') && once(child, 'exit')
}

/** With `syncs` off, the members only run. */
export async function startRwmesh(line, { syncs = true } = {}) {
  const devices = devicesOn(line)
  for (const device of devices) {
    const { name, host, address, port, home } = device
    const [enter, ...command] = [...host.enter, process.execPath, BIN, '--home', home, '--json']
    device.rwmesh = async (...args) => {
      const { stdout } = await promisify(execFile)(enter, [...command, ...args], { maxBuffer: 2 ** 26 })
      return JSON.parse(stdout)
    }
    const entry =
      device === devices[0] ? ['init', '--code', '2,3,4,5'] : ['join', await invitation(devices[0])]
    await device.rwmesh(...entry, '--name', name, '--listen', `/ip4/${address}/tcp/${port}`)
    runs(line, device, [process.execPath, BIN, '--home', home, 'run'])
    await device.start()
  }
  for (const device of devices) {
    await until(async () => (await device.rwmesh('status')).peers.every(({ reachable }) => reachable), 500)
    if (syncs) await device.rwmesh('sync', 'add', device.folder)
  }
  if (!syncs) return teamOf(devices)
  const team = await connected(devices)
  return { ...team, isStored: () => isUpToDate(team.laptop.home) }
}

async function invitation(founder) {
  return (await founder.rwmesh('invite')).invite
}

export async function startSyncthing(line) {
  const devices = devicesOn(line)
  const commands = await setUpSyncthing(
    devices.map((device) => ({ ...device, url: `tcp://${device.address}:${device.port}` })),
  )
  for (const [index, device] of devices.entries()) {
    runs(line, device, commands[index])
    await device.start()
  }
  return { ...(await connected(devices)), isStored: () => true }
}

function teamOf(devices) {
  return { laptop: devices[4], office: devices.slice(0, 4) }
}

async function connected(devices) {
  const team = teamOf(devices)
  await save(team.laptop, 'note', randomBytes(2)).arrivalAt(team.office)
  return team
}

/** Writes a file. `arrivalAt` gives the seconds from now until those devices have its content. */
export function save({ folder }, name, content) {
  writeFileSync(join(folder, name), content)
  const startMs = performance.now()
  const has = (path) =>
    existsSync(path) && statSync(path).size === content.length && readFileSync(path).equals(content)
  return {
    async arrivalAt(devices) {
      for (const device of devices) await until(() => has(join(device.folder, name)), 100)
      return (performance.now() - startMs) / 1000
    },
  }
}
