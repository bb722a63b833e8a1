import { readdirSync, readFileSync } from 'node:fs'
import { posix } from 'node:path'
import { expect, test } from 'vitest'

/**
 * The sub-folders of each folder, lowest first. A file may import from its own sub-folder and from those before it.
 * Types and lazy imports count too. The loose files of a folder stand outside the order: Biome keeps them free of cycles.
 */
const LAYERS = {
  '': 'codec protocol node cli',
  codec: 'fields kernels',
  'codec/kernels': 'assembly',
  protocol: 'support schema wire tables sealing traffic rpc peer parcels coordinator fleet member',
  'protocol/coordinator': 'consensus body objects listing repair',
  node: 'platform os units api home disk addresses transport discovery fleet library sync control mesh monitoring metrics doctor dashboard daemon',
  'node/dashboard': 'page',
  'node/sync': 'plan rules state local remote direct run',
  'node/sync/direct': 'content parcels',
  cli: 'ui files completion commands',
}

const root = new URL('../../', import.meta.url)
const sources = LAYERS['']
  .split(' ')
  .flatMap((top) =>
    readdirSync(new URL(top, root), { recursive: true }).map(
      (name) => `${top}/${name.replaceAll('\\', '/')}`,
    ),
  )
  .filter((path) => path.endsWith('.ts'))

function importsOf(file) {
  const text = readFileSync(new URL(file, root), 'utf8')
  return [...text.matchAll(/(?:from|import)[\s(]+'(\.[^']+)'/g)].map(([, path]) =>
    posix.join(file, '..', path),
  )
}

function goesUpward(file, imported) {
  const [from, to] = [file, imported].map((path) => path.split('/').slice(0, -1))
  const fork = from.findIndex((folder, depth) => folder !== to[depth])
  if (fork < 0 || fork >= to.length) return false
  const order = LAYERS[from.slice(0, fork).join('/')].split(' ')
  return order.indexOf(to[fork]) > order.indexOf(from[fork])
}

test('every folder has its place in the order', () => {
  const listed = Object.entries(LAYERS).flatMap(([parent, order]) =>
    order.split(' ').map((folder) => posix.join(parent, folder)),
  )
  expect(new Set(sources.map(posix.dirname))).toEqual(new Set(listed))
})

test('imports between sibling folders run one way', () => {
  const edges = sources.flatMap((file) => importsOf(file).map((imported) => [file, imported]))
  expect(edges.length).toBeGreaterThan(sources.length)
  expect(
    edges.filter(([file, imported]) => goesUpward(file, imported)).map((edge) => edge.join(' → ')),
  ).toEqual([])
})

test('the map in CONTRIBUTING lists the same folders in the same order', () => {
  const text = readFileSync(new URL('CONTRIBUTING.md', root), 'utf8')
  const rows = [...text.matchAll(/^\| `([\w/]+)\/`/gm)].map(([, folder]) => folder)
  for (const parent of ['', 'protocol', 'protocol/coordinator', 'node', 'node/sync', 'cli']) {
    const listed = rows.filter((folder) => posix.dirname(folder) === (parent || '.'))
    expect(listed.map((folder) => posix.basename(folder)).join(' ')).toBe(LAYERS[parent])
  }
})

test.each([
  ['protocol/peer/peer.ts', 'protocol/coordinator/context.ts', true],
  ['protocol/limits.ts', 'node/os/files.ts', true],
  ['node/sync/plan/planner.ts', 'node/sync/run/executor.ts', true],
  ['node/sync/run/executor.ts', 'node/sync/plan/planner.ts', false],
  ['node/sync/folder.ts', 'node/sync/run/executor.ts', false],
])('%s importing %s goes upward: %s', (file, imported, verdict) => {
  expect(goesUpward(file, imported)).toBe(verdict)
})
