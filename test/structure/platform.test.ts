import { readdirSync, readFileSync } from 'node:fs'
import { expect, test } from 'vitest'

const root = new URL('../../', import.meta.url)
const sources = ['codec', 'protocol', 'node', 'cli']
  .flatMap((top) =>
    readdirSync(new URL(top, root), { recursive: true }).map(
      (name) => `${top}/${name.replaceAll('\\', '/')}`,
    ),
  )
  .filter((path) => path.endsWith('.ts'))

const having = (pattern) => sources.filter((path) => pattern.test(readFileSync(new URL(path, root), 'utf8')))

test('only node/platform asks which system this is', () => {
  const asks =
    /process\.platform|os\.(platform|type)\(|\{[^}]*\bplatform\b[^}]*\} (= process|from 'node:)|'(win32|darwin|linux)'/
  expect(having(asks).sort()).toEqual(['node/platform/addons.ts', 'node/platform/system.ts'])
})

test('crc32 is not imported by name, which would fail on Node 18 before the library can say that it is too old', () => {
  expect(having(/\{[^}]*\bcrc32\b[^}]*\} from 'node:zlib'/)).toEqual([])
})
