// Members that are real processes, each with a real folder, used as their owners would use them.
import * as fs from 'node:fs'
import { dirname, join } from 'node:path'
import { expect } from 'vitest'
import { remoteParts } from '../../node/control/client.ts'
import { readEndpoint } from '../../node/control/endpoint.ts'
import { connectToDaemon } from '../../node/control/handshake.ts'
import { homeAt } from '../../node/home/layout.ts'
import { json, rwmesh } from '../cli/support.ts'
import { eventually, treeOf } from './support.ts'

export class Colleague {
  constructor(
    readonly home: string,
    readonly directory: string,
  ) {
    fs.mkdirSync(directory, { recursive: true })
  }

  run = (...args) => rwmesh([...args, '--home', this.home])
  ask = (...args) => json([...args, '--home', this.home])
  add = (...flags) => this.ask('sync', 'add', this.directory, ...flags)
  says = async (...args) => (await this.run(...args)).stdout

  /** Calls the running node over its control socket. That costs no process, and reaches what no command shows. */
  async call(work) {
    const channel = await connectToDaemon(await readEndpoint(homeAt(this.home)))
    try {
      return await work(remoteParts(channel))
    } finally {
      channel.close()
    }
  }

  status = async () =>
    (await this.call(({ sync }) => sync.status({}))).find(({ directory }) => directory === this.directory)
  reaches = (status) => eventually(async () => expect(await this.status()).toMatchObject(status))

  /** Oldest first, each as its kind and its author. */
  async versionsOf(name) {
    const history = await this.call(({ store }) => store.history(name, { withAttributes: true }))
    return history.reverse().map(({ kind, attributes }) => `${kind} by ${attributes?.author}`)
  }

  path = (path) => join(this.directory, path)
  tree = () => treeOf(this.directory)
  gets = (tree) => eventually(() => expect(this.tree()).toEqual(tree))
  remove = (path) => fs.rmSync(this.path(path), { recursive: true })
  rename = (from, to) => fs.renameSync(this.path(from), this.path(to))

  /** Takes what `treeOf` gives. */
  write(tree) {
    for (const [path, content] of Object.entries(tree)) {
      fs.mkdirSync(content === '/' ? this.path(path) : dirname(this.path(path)), { recursive: true })
      if (content !== '/') fs.writeFileSync(this.path(path), content)
    }
  }
}

export const allGet = (colleagues, tree) => Promise.all(colleagues.map((each) => each.gets(tree)))

export const allUpToDate = (colleagues) =>
  Promise.all(colleagues.map((each) => each.reaches({ state: 'up to date', waiting: [] })))

/** Waits until all have the same files, one of them a conflict copy, and gives them with the copy's name. */
export function allHaveOneConflict(colleagues) {
  return eventually(() => {
    const [tree, ...others] = colleagues.map((each) => each.tree())
    for (const other of others) expect(other).toEqual(tree)
    const copies = Object.keys(tree).filter((path) => path.includes('.conflict-'))
    expect(copies).toHaveLength(1)
    return { tree, copy: copies[0] }
  })
}
