import * as fs from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { afterAll, beforeAll, expect, vi } from 'vitest'
import { homeAt } from '../../node/home/layout.ts'
import { startSync } from '../../node/sync/manager.ts'
import { createTestMesh } from '../../node/testing.ts'

/** `npm run test:caseless` sets it to a disk that ignores case, and the synced folders go there. */
export const exfat = process.env.RWMESH_TEST_EXFAT
/** Whether the synced folders have links, modes and names that differ only in case. */
export const isPosix = process.platform !== 'win32' && !exfat
export const isLinux = process.platform === 'linux' && !exfat

export function eventually(check) {
  return vi.waitFor(check, { timeout: 60_000, interval: 20 })
}

/** Paths to text, `/` for an empty folder, or `-> target`. Sync's own files are left out. */
export function treeOf(directory, folder = '') {
  const entries = fs.readdirSync(join(directory, folder), { withFileTypes: true })
  if (folder !== '' && entries.length === 0) return { [folder]: '/' }
  const describe = (entry) => {
    const path = folder === '' ? entry.name : `${folder}/${entry.name}`
    if (path.startsWith('.rwmesh')) return {}
    if (entry.isDirectory()) return treeOf(directory, path)
    if (entry.isSymbolicLink()) return { [path]: `-> ${fs.readlinkSync(join(directory, path))}` }
    return { [path]: entry.isFile() ? fs.readFileSync(join(directory, path), 'utf8') : 'special' }
  }
  return Object.assign({}, ...entries.map(describe))
}

/** One member's real sync, on a real folder. `hooks` get between it and the store, to time a race. */
class Laptop {
  hooks = {}
  calls = []
  errors = []

  constructor(mesh, name, folder, prefix) {
    Object.assign(this, {
      mesh,
      name,
      prefix,
      directory: join(exfat ?? '', folder, 'folder'),
      home: homeAt(join(folder, 'home')),
    })
    for (const each of [this.directory, this.home.root]) fs.mkdirSync(each, { recursive: true })
  }

  async start(options = {}) {
    const call = (method, args) => {
      this.calls.push(method)
      const real = (...given) => this.mesh.store(this.name)[method](...(given.length > 0 ? given : args))
      return this.hooks[method] ? this.hooks[method](real, ...args) : real()
    }
    const store = new Proxy(
      {},
      {
        get:
          (_, method) =>
          (...args) =>
            call(method, args),
      },
    )
    const log = { info() {}, warn() {}, error: ({ error }) => this.errors.push(error) }
    this.sync = await startSync({ store, home: this.home, key: Buffer.from(this.name), log, ...options })
    return this
  }

  async restart(options) {
    await this.sync.stop()
    return this.start(options)
  }

  /** Has the next call of a store method go through `hook`. */
  next(method, hook) {
    this.hooks[method] = (...args) => {
      delete this.hooks[method]
      return hook(...args)
    }
  }

  once = (options) => this.sync.api.once(this.directory, { prefix: this.prefix, ...options })
  add = (options) => this.sync.api.add(this.directory, { prefix: this.prefix, ...options })
  leave = () => this.add().then(() => this.sync.api.remove(this.directory, {}))
  resume = (choice) => this.sync.api.resume(this.directory, { choice })
  pause = () => this.sync.api.pause(this.directory, {})
  unpause = () => this.sync.api.unpause(this.directory, {})
  status = async () => (await this.sync.api.status({}))[0]
  reaches = (status) => eventually(async () => expect(await this.status()).toMatchObject(status))
  gets = (tree) => eventually(() => expect(this.tree()).toEqual(tree))

  path = (path) => join(this.directory, path)
  tree = () => treeOf(this.directory)
  stat = (path) => fs.lstatSync(this.path(path))
  read = (path) => fs.readFileSync(this.path(path))
  remove = (...paths) => paths.map((path) => fs.rmSync(this.path(path), { recursive: true }))
  rename = (from, to) => fs.renameSync(this.path(from), this.path(to))
  /** What is in sync's own folder, besides its mark. */
  drafts = () => Object.keys(treeOf(this.path('.rwmesh'))).filter((path) => !path.endsWith('/mark'))

  /** Takes what `treeOf` gives. */
  write(tree) {
    for (const [path, content] of Object.entries(tree)) {
      fs.mkdirSync(content === '/' ? this.path(path) : dirname(this.path(path)), { recursive: true })
      if (typeof content === 'string' && content.startsWith('-> '))
        fs.symlinkSync(content.slice(3), this.path(path))
      else if (content !== '/') fs.writeFileSync(this.path(path), content)
    }
  }
}

/** Keeps a copy of the home as it is on disk now. The function that it gives starts again from there. */
export function crashPoint(laptop) {
  const copy = `${laptop.home.root}-at-crash`
  fs.cpSync(laptop.home.root, copy, { recursive: true })
  return async () => {
    await laptop.sync.stop()
    fs.rmSync(laptop.home.root, { recursive: true })
    fs.renameSync(copy, laptop.home.root)
    await laptop.start()
  }
}

/** Makes a pass, with a crash point where the store has taken a write and sync has not heard so. */
export async function dieAfter(laptop, method) {
  let reboot
  laptop.next(method, async (write) => {
    const result = await write()
    reboot = crashPoint(laptop)
    return result
  })
  await laptop.once()
  return reboot
}

/** One mesh for a file of tests. Each team has its own prefix in it. */
export function useTeams(code = { k: 1, r: 2, w: 2, n: 3 }) {
  const world = { mesh: undefined, scratch: '', team }
  const laptops = []
  beforeAll(async () => {
    world.scratch = fs.mkdtempSync(join(fs.realpathSync(tmpdir()), 'rwmesh-sync-'))
    world.mesh = await createTestMesh({ code })
  })
  afterAll(async () => {
    await Promise.all(laptops.map((laptop) => laptop.sync.stop()))
    await world.mesh.close()
    fs.rmSync(world.scratch, { recursive: true })
    expect(laptops.flatMap(({ errors }) => errors)).toEqual([])
  })

  /** `a` is peer1, `b` is peer2, and so on. All begin with `tree`, synced. */
  async function team(tree = {}, names = ['peer1', 'peer2']) {
    const prefix = `team${laptops.length}`
    const members = names.map(
      (name) => new Laptop(world.mesh, name, join(world.scratch, prefix, name), prefix),
    )
    laptops.push(...members)
    await Promise.all(members.map((member) => member.start()))
    const [a, b, c] = members
    a.write(tree)
    if (Object.keys(tree).length > 0) for (const member of members) await member.once()
    for (const member of members) member.calls = []

    const name = (path) => `${prefix}/${path}`
    const store = world.mesh.client
    async function objects() {
      const found = {}
      for await (const { name, version } of store.list(prefix)) found[name.slice(prefix.length + 1)] = version
      return found
    }
    /** Passes in turn, until all must have heard of everything. They must then be alike. */
    async function settle() {
      for (const member of [...members, ...members]) await member.once()
      for (const member of members) expect(member.tree()).toEqual(a.tree())
      return a.tree()
    }
    const stored = async (path) => Buffer.from(await (await store.get(name(path))).bytes()).toString()
    return { a, b, c, members, store, name, objects, stored, settle }
  }
  return world
}
