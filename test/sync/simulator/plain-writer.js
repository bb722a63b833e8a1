import { StoreError } from '../../../dist/protocol/errors.js'
import { LABEL_BYTES } from './contents.js'
import { freshPath } from './user.js'

const NAME = 'plain'

/** Somebody who changes the store with `put`, `patch`, `rm`, `mv` and `restore`, and looks at a file before replacing it. */
export class PlainWriter {
  constructor({ world, plan, contents, journal, laptops }) {
    Object.assign(this, { world, plan, contents, journal, laptops, chance: world.chance })
  }

  async act() {
    const { machine } = this.chance.pick(this.laptops)
    if (!machine.run) return
    const crash = new Promise((resolve) => machine.run.onCrash.add(resolve))
    this.underWay = undefined
    await Promise.race([this.#change(this.world.storeOf(machine)), crash]).catch((error) => {
      if (!(error instanceof StoreError)) throw error
    })
    if (!this.underWay) return
    // Nobody knows whether it happened, so neither outcome counts against sync.
    const { paths, touched } = this.underWay
    this.journal.note('plain write fails', '', '', paths)
    for (const path of paths) this.contents.uncertain.add(path)
    for (const content of touched) content.isForgotten = true
    if (this.underWay.made) this.underWay.made.isDestroyed = true
  }

  async #change(store) {
    const { chance, contents, plan } = this
    const takesTurns = plan.sharing === 'turns'
    if (!(await store.status({})).canWrite) return
    const known = [...contents.writers.keys()].filter((path) => path !== 'keep' && !/(^|\/)[xy]$/.test(path))
    const fresh = takesTurns ? contents.unusedName() : freshPath(chance, plan, 'file')
    const path = chance.oneIn(5) ? fresh : (chance.pick(known) ?? fresh)
    const found = await store.get(path).catch((error) => {
      if (error.name !== 'NotFoundError') throw error
    })
    if (found?.attributes?.type) return
    const bytes = found && Buffer.from(await found.bytes())
    const [old, ifVersion] = [bytes && contents.of(bytes), found?.version ?? 0]
    const kinds = [...(old ? ['put', 'patch', 'rm', 'mv'] : ['put']), ...(takesTurns ? [] : ['restore'])]
    const kind = chance.pick(kinds)
    const earlier = kind === 'restore' && (await this.#earlierVersion(store, path, ifVersion))
    const changes = contents.changesAt(path)
    const isItsTurn = old ? changes.at(-1)?.content === old : changes.length === 0
    if (takesTurns && (!isItsTurn || contents.uncertain.has(path))) return
    if ((kind === 'restore' && !earlier) || (kind === 'mv' && fresh === path)) return

    const offset = kind === 'patch' ? chance.below(bytes.length - LABEL_BYTES) : 0
    const base = kind === 'patch' ? bytes : Buffer.alloc(chance.pick(plan.sizes))
    const written = kind === 'put' || kind === 'patch' ? contents.make(NAME, base, offset) : undefined
    const made = written && contents.of(written)
    const paths = kind === 'mv' ? [path, fresh] : [path]
    this.underWay = { paths, made, touched: old ? [old] : [] }
    this.journal.note(
      `plain ${kind}`,
      '',
      `v${ifVersion} ${old ?? 'nothing'} to ${made ?? earlier.content ?? 'nothing'}`,
      paths,
    )
    // Noted first, since a laptop may have the result before the call returns.
    contents.noteChange(NAME, path, old, made ?? earlier.content, { isRename: kind === 'restore' })
    if (kind === 'mv') contents.noteChange(NAME, fresh, undefined, old, { isRename: true })
    else if (old) old.isDestroyed = true
    const calls = {
      put: () => store.put(path, written, { ifVersion }),
      patch: () => store.patch(path, written.subarray(offset, offset + LABEL_BYTES), { offset, ifVersion }),
      rm: () => store.remove(path, { ifVersion }),
      mv: () => store.move(path, fresh, { ifVersion }),
      restore: () => store.restore(path, { version: earlier.version, ifVersion }),
    }
    await calls[kind]()
    this.underWay = undefined
  }

  async #earlierVersion(store, path, current) {
    const isEarlier = ({ kind, version }) => kind === 'content' && version !== current
    const { version } = this.chance.pick((await store.history(path)).filter(isEarlier)) ?? {}
    const found = version && (await store.get(path, { version }))
    if (!found || found.attributes?.type) return undefined
    return { version, content: this.contents.of(Buffer.from(await found.bytes())) }
  }
}
