// Stores a small mesh as a fixture. Run it once for each new disk format: node test/formats/make.js
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, relative } from 'node:path'
import { gzipSync } from 'node:zlib'
import { openSession } from '../../dist/node/control/session.js'
import { DISK_FORMAT } from '../../dist/node/disk/manifest.js'
import { homeAt } from '../../dist/node/home/layout.js'
import { LocalMesh } from '../../dist/node/mesh/local-mesh.js'
import { CURRENT, DELETED, LARGE_VERSIONS } from './contents.js'

const root = mkdtempSync(join(tmpdir(), 'rwmesh-fixture-'))
const mesh = await LocalMesh.openOrCreate(root, { k: 2, r: 3, w: 3, n: 4 })
try {
  for (const session of (await mesh.start(mesh.names, { keep: true })).values()) await session.close()
  const { store, close } = await openSession(homeAt(join(root, 'client')))
  await store.put('large', LARGE_VERSIONS[0])
  await store.put('old name', CURRENT['notes/café'])
  await mesh.stop(['peer4'])
  await store.put('large', LARGE_VERSIONS[1])
  await store.move('old name', 'notes/café')
  await store.put('empty', CURRENT.empty)
  await store.put('gone', DELETED)
  await store.remove('gone')
  await close()
  // Killed, they leave their latest commits in the log.
  await mesh.kill(['peer2', 'peer3'])
} finally {
  await mesh.stop(mesh.names)
}

const files = readdirSync(root, { recursive: true, withFileTypes: true })
  .filter(
    (entry) =>
      entry.isFile() && !/lock$|\.log$|^addresses/.test(entry.name) && !entry.parentPath.endsWith('run'),
  )
  .map((entry) => join(entry.parentPath, entry.name))
const archive = Object.fromEntries(files.map((file) => [relative(root, file), readFileSync(file, 'base64')]))
writeFileSync(new URL(`format-${DISK_FORMAT}.json.gz`, import.meta.url), gzipSync(JSON.stringify(archive)), {
  flag: 'wx',
})
rmSync(root, { recursive: true })
