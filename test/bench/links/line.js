// An office, a router and a laptop, each in a network namespace, with the laptop's line shaped by the kernel.
import { once } from 'node:events'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { openNetwork } from '../../network/hosts.js'

export const OFFICE = '10.0.0.1'
export const LAPTOP = '10.0.1.2'
const ROUTER = { office: '10.0.0.254', home: '10.0.1.254' }
const PING_MS = 200

/** `onClose` is given what to do at the end. `delayMs` is added in each direction, and `loss` is in percent. */
export async function openLine(onClose, { delayMs = 0, loss = 0 } = {}) {
  const { folder, launch, switches, hostOn, router: newRouter } = await openNetwork(onClose)
  const far = delayMs > 0 ? 'far' : 'office'
  const router = await newRouter({ office: ROUTER.office, home: ROUTER.home })
  const office = await hostOn(far, OFFICE, ROUTER.office)
  const laptop = await hostOn('home', LAPTOP, ROUTER.home)
  for (const [host, device, gateway] of [
    [office, far, ROUTER.office],
    [laptop, 'home', ROUTER.home],
  ]) {
    // Packets of the real size, and the congestion control that laptops have.
    await host.sh(
      `ip link set ${device} gso_max_size 1500 gso_max_segs 1; ip route replace default via ${gateway} congctl cubic`,
    )
    if (loss === 0) continue
    await host.sh(
      `nft 'add table ip loss; add chain ip loss in { type filter hook input priority 0; }; add rule ip loss in iifname ${device} numgen random mod 100 < ${loss} drop'`,
    )
  }
  if (delayMs > 0) {
    // Not every kernel has netem.
    await switches.sh(`for side in far office; do
      ip tuntap add mode tap name $side-tap; ip link set $side-tap up master $side txqueuelen 5000; done`)
    const hub = join(folder, 'hub')
    const quiet = ['pipe', 'ignore', 'ignore']
    launch([...switches.enter, 'vde_switch', '--hub', '--tap', 'far-tap', '--sock', hub], quiet)
    await sleep(500)
    launch([...switches.enter, 'wirefilter', '-v', `${hub}:tap://office-tap`, '-d', String(delayMs)], quiet)
    await sleep(500)
  }

  const tbf = (device, kbit, queueBytes) =>
    `tc qdisc replace dev ${device} root tbf rate ${kbit}kbit burst ${kbit < 5000 ? '4k' : '16k'} limit ${queueBytes}`
  return {
    folder,
    office,
    laptop,
    launch,

    /**
     * Rates are in kbit/s. Linux keeps little in a queue on the sender's own device, so the queues are the router's,
     * unless `onLaptop` puts the uplink's there.
     */
    async shape({ up, down, queueBytes = 65_536, onLaptop }) {
      if (up)
        await (onLaptop ? laptop.sh(tbf('home', up, queueBytes)) : router.sh(tbf('office', up, queueBytes)))
      if (down) await router.sh(tbf('home', down, queueBytes))
    },

    /** All that has crossed the laptop's line, with every header. */
    async bytes() {
      const [{ stats64 }] = JSON.parse(await laptop.sh(`ip -json -stats link show dev home`))
      return { up: stats64.tx.bytes, down: stats64.rx.bytes }
    },

    /** Gives the round trips of pings from the laptop during `work`, less those of the idle line. */
    async addedDelays(work) {
      const pinger = launch(
        [...laptop.enter, 'ping', '-n', '-i', String(PING_MS / 1000), OFFICE],
        ['ignore', 'pipe', 'inherit'],
      )
      let output = ''
      pinger.stdout.on('data', (text) => {
        output += text
      })
      const take = () => [...output.matchAll(/time=([\d.]+)/g)].map(([, ms]) => Number(ms))
      await sleep(6 * PING_MS + 4 * delayMs)
      const idle = take()
      await work().finally(() => pinger.kill())
      await once(pinger, 'close')
      return take()
        .slice(idle.length)
        .map((ms) => Math.max(0, ms - Math.min(...idle)))
    },
  }
}
