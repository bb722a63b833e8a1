// One upheaval goes on through each round of kills. `begin` runs between two kills, and `finish` beside the rest of them.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { existsSync } from 'node:fs'
import { cp, rename, rm } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { isDeepStrictEqual, promisify } from 'node:util'
import { freeLoopbackAddress } from '../../dist/node/mesh/ports.js'

const BIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
const PATIENCE_MS = 15 * 60_000

export const pick = (items) => items[randomInt(items.length)]

/** Any step may be cut short by a kill, and must then work when it is tried again. */
async function insist(step) {
  for (const deadlineMs = performance.now() + PATIENCE_MS; ; await sleep(500)) {
    try {
      return await step()
    } catch (error) {
      if (performance.now() > deadlineMs) throw error
    }
  }
}

/** `spared` is left out, since a member cannot remove itself. */
function ask(members, use, spared) {
  return insist(() => members.withStore(pick(members.names.filter((name) => name !== spared)), use))
}

async function somePeer(members) {
  return pick((await ask(members, (store) => store.status())).peers).name
}

async function admit(members, name, role) {
  const { root, settingsFile } = members.home(name)
  const { invite } = await ask(members, (store) => store.invite({ role }))
  const listen = await freeLoopbackAddress([])
  await insist(async () => {
    if (existsSync(settingsFile)) return
    await promisify(execFile)(process.execPath, [
      BIN,
      'join',
      invite,
      '--name',
      name,
      '--listen',
      listen,
      '--home',
      root,
    ])
  })
  await members.start([name])
  members.names = [...members.names, name]
}

async function whileKilled(members, name, work) {
  await members.kill([name])
  await work(members.home(name).storeFolder)
  await members.start([name])
}

/** The next upheaval waits for this, so that only one disk at a time has forgotten anything. */
function heal(members, spared) {
  const scrub = async (store) => {
    const { healthy, peers } = await store.scrub({ repair: true })
    const { peers: now } = await store.status()
    assert.ok(
      healthy && now.every(({ reachable, rebuilding }) => reachable && !rebuilding),
      JSON.stringify(peers),
    )
  }
  return ask(members, scrub, spared)
}

/** A code with another k, on as many peers. */
function otherCode({ k, r, w, n }) {
  if (k > 1) return { k: k - 1, r, w: w - 1, n }
  return w < n && r > 1 ? { k: 2, r, w: w + 1, n } : { k, r, w, n }
}

/** By name. Each prepares itself before the round's first kill. `finish` gives the members that have left. */
export const UPHEAVALS = {
  async wipe(members) {
    const peer = await somePeer(members)
    return {
      begin: () => whileKilled(members, peer, (store) => rm(store, { recursive: true })),
      finish: () => heal(members),
    }
  },

  async replace(members, newcomer) {
    const old = await somePeer(members)
    return {
      async finish() {
        await admit(members, newcomer, 'member')
        await ask(members, (store) => store.replace(old, newcomer), old)
        await heal(members, old)
        return [old]
      },
    }
  },

  async restore(members) {
    const peer = await somePeer(members)
    const backup = `${members.home(peer).root}.backup`
    await whileKilled(members, peer, (store) => cp(store, backup, { recursive: true }))
    const putBack = (store) => rm(store, { recursive: true }).then(() => rename(backup, store))
    return { begin: () => whileKilled(members, peer, putBack), finish: () => heal(members) }
  },

  async reshape(members, newcomer) {
    const old = await somePeer(members)
    const code = otherCode((await ask(members, (store) => store.status())).code)
    const reshape = async (store) => {
      const { peers, reshaping } = await store.status()
      const hasBegun = peers.some(({ name }) => name === newcomer)
      if (!hasBegun || reshaping)
        await store.reshape(hasBegun ? {} : { code, add: [newcomer], remove: [old] })
      assert.ok(isDeepStrictEqual((await store.status()).code, code))
    }
    return {
      async finish() {
        await admit(members, newcomer, 'member')
        await ask(members, reshape, old)
        await heal(members, old)
        return [old]
      },
    }
  },

  async revoke(members, newcomer) {
    return {
      async finish() {
        await admit(members, newcomer, 'client')
        // It coordinates some of the load first.
        await sleep(2000)
        await ask(members, (store) => store.revoke(newcomer), newcomer)
        return [newcomer]
      },
    }
  },
}
