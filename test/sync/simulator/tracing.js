// Notes what sync does, for the counts and for a replay. Nothing here changes a run.
import { Executor } from '../../../dist/node/sync/run/executor.js'
import { Ledger } from '../../../dist/node/sync/state/ledger.js'

let [journal, contents] = []

export function followSync(scene) {
  ;({ journal, contents } = scene)
}

const { run } = Executor.prototype
Executor.prototype.run = function (path, step, ...rest) {
  const [, who] = this.context.directory.split('/')
  const paths = step.from === undefined ? path : [step.from, path]
  const running = run.call(this, path, step, ...rest)
  journal.note(`step ${step.isConflict ? 'download, with a conflict copy' : step.do}`, who, '', paths)
  running.catch((error) => journal.note('failed step', who, error.message, paths))
  return running
}

/** A replay shows each edit that a folder comes to hold. Writers' ids are cut short. */
const { set } = Ledger.prototype
Ledger.prototype.set = function (table, path, row) {
  if (journal.isPrinted && table === 'held')
    journal.print('holds', this.clock.owner, row ? shortened(describe(row.edit)) : 'nothing', path)
  set.call(this, table, path, row)
}

function describe({ writer, count, author, entry, version, seen, from, losers, with: others }) {
  const vector = Object.entries(seen).map((pair) => pair.join('.'))
  const parts = [
    `${writer}.${count} by ${author ?? 'nobody'}:`,
    entry ? `${entry.kind} ${contents.withHash(entry.hash) ?? ''}`.trim() : 'deletion',
    version && `v${version}`,
    `seen [${vector.join(' ')}]`,
    from && `from ${from.path}`,
    losers && `losers [${losers.join(' ')}]`,
    others && `with ${others}`,
  ]
  return parts.filter(Boolean).join(' ')
}

const shortened = (text) => text.replaceAll(/\b([\da-f]{4})[\da-f]{8}\./g, '$1.')

const CHANGES = ['put', 'patch', 'remove', 'move']
const READS = ['get', 'stat', 'list', 'changes', 'history', 'status']

/** The store as sync gets it, with a note of each change that it tries. */
export function tracedStore(store, who, { writtenNames, sentEdits }) {
  const traced =
    (method) =>
    (...args) => {
      const names = args.slice(0, method === 'move' ? 2 : 1)
      const { attributes, leavingAttributes } = args.at(-1)
      for (const name of names) writtenNames.add(name)
      if (attributes?.edit) sentEdits.add(`${names.at(-1)} ${attributes.edit}`)
      if (leavingAttributes?.edit) sentEdits.add(`${names[0]} ${leavingAttributes.edit}`)
      const { author, edit, seen, private: privacy } = attributes ?? {}
      const detail = journal.isPrinted
        ? shortened(JSON.stringify({ author, edit: edit?.split(' ')[0], seen, privacy }))
        : ''
      const call = store[method](...args)
      call.then(
        ({ version }) => journal.note(`commit by ${method}`, who, `v${version} ${detail}`, names),
        (error) => journal.note(`failed ${method}`, who, `${error.name} ${detail}`, names),
      )
      return call
    }
  return Object.fromEntries([
    ...CHANGES.map((method) => [method, traced(method)]),
    ...READS.map((method) => [method, store[method].bind(store)]),
  ])
}
