import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { posix } from 'node:path'
import { describe, expect, test } from 'vitest'

const root = new URL('../../', import.meta.url)
const read = (path) => readFileSync(new URL(path, root), 'utf8')
const exists = (path) => existsSync(new URL(path, root))
const captures = (text, pattern) => [...text.matchAll(pattern)].map(([, capture]) => capture)
const withoutCodeBlocks = (text) => text.replace(/^```[\s\S]*?^```/gm, '')

const { files, scripts } = JSON.parse(read('package.json'))
const pages = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync(new URL('docs', root))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
]

/** npm packs the README and package.json whatever `files` says. */
function isPacked(path) {
  return [...files, 'README.md', 'package.json'].some((entry) =>
    new RegExp(`^${entry.replaceAll('.', '\\.').replaceAll('*', '[^/]*')}(/|$)`).test(path),
  )
}

/** As GitHub makes them, but for the numbers that it adds to a repeated heading. */
function anchorsOf(page) {
  return captures(withoutCodeBlocks(read(page)), /^#+ (.+)$/gm).map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  )
}

function brokenLinks(page, text) {
  return captures(withoutCodeBlocks(text), /\]\(([^)\s]+)/g)
    .filter((link) => !/^[a-z]+:/.test(link))
    .filter((link) => {
      const [path, anchor] = link.split('#')
      const target = path === '' ? page : posix.join(page, '..', path)
      return !(isPacked(target) && exists(target) && (!anchor || anchorsOf(target).includes(anchor)))
    })
}

/** A path in a command counts too. Vitest takes a test's path without its ending. */
function missingPaths(text) {
  return captures(text, /(?<=[`\s])((?:codec|protocol|node|cli|test|examples)\/[\w./-]*[\w/])/g).filter(
    (path) => !exists(path) && !exists(`${path}.test.ts`),
  )
}

function missingScripts(text) {
  return captures(text, /npm run (?:-s )?([\w:-]+)/g).filter((name) => !(name in scripts))
}

describe.each(pages)('%s', (page) => {
  test('links only to files and headings in the packed package', () => {
    expect(brokenLinks(page, read(page))).toEqual([])
  })

  test('names only source paths that exist', () => {
    expect(missingPaths(read(page))).toEqual([])
  })

  test('names only npm scripts that exist', () => {
    expect(missingScripts(read(page))).toEqual([])
  })
})

test("the README's table leads to every page", () => {
  const linked = captures(read('README.md'), /\]\(([^)#]+)\)/g)
  expect(pages.filter((page) => page !== 'README.md' && !linked.includes(page))).toEqual([])
})

test('the checks tell good references from bad ones', () => {
  const good = ['cli.md#rate-limits', '#healing', '../protocol/schema/wire.proto', 'https://example.org']
  const bad = ['gone.md', 'cli.md#gone', '#gone', '../protocol/limits.ts', '../protocol/schema/generate.js']
  const links = [...good, ...bad].map((link) => `[text](${link})`).join(' ')
  expect(brokenLinks('docs/design.md', links)).toEqual(bad)
  expect(missingPaths('`cli/main.ts`, `cli/gone.ts`, `node test/gone.js`')).toEqual([
    'cli/gone.ts',
    'test/gone.js',
  ])
  expect(missingScripts('`npm run build`, `npm run gone -- --quick`')).toEqual(['gone'])
})
