import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'

const syncthing = async (...args) => (await promisify(execFile)('syncthing', args)).stdout

/** With STMONITORED it runs as one process, not as a monitor and its child. */
const SERVE = ['env', 'STMONITORED=1', 'STNOUPGRADE=1', 'syncthing', 'serve', '--no-browser', '--no-restart']

/** Sets up devices that share a folder, from `{ home, folder, url }`, and gives the command that runs each. */
export async function setUpSyncthing(places) {
  const devices = []
  for (const place of places) {
    await syncthing('generate', '--home', place.home, '--no-default-folder', '--skip-port-probing')
    devices.push({ ...place, id: (await syncthing('serve', '--home', place.home, '--device-id')).trim() })
  }
  for (const { home, url, folder } of devices)
    writeFileSync(join(home, 'config.xml'), configuration(devices, url, folder))
  return devices.map(({ home }) => [...SERVE, '--home', home])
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
