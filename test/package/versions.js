// Usage: node test/package/versions.js INSTALLED_PACKAGE. Fails unless it got the versions that this checkout tests.
import { existsSync, readFileSync, realpathSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

/** An application that embeds the store passes objects of these types, so it must be able to share one copy. */
export const SHARED = ['@libp2p/interface']

const read = (...parts) => JSON.parse(readFileSync(join(...parts), 'utf8'))
const checkout = fileURLToPath(new URL('../..', import.meta.url))

/** The folder of the copy that `from` would load. Not every package exports its package.json. */
function folderOf(name, from) {
  const places = createRequire(join(from, 'index.js')).resolve.paths(name)
  return places.map((place) => join(place, name)).find((folder) => existsSync(join(folder, 'package.json')))
}

/** Checks the pinned packages as rwmesh sees them, and as they see each other. */
export function untestedVersions(installed) {
  const { packages } = read(checkout, 'package-lock.json')
  const pinned = Object.keys(packages[''].dependencies).filter((name) => !SHARED.includes(name))
  const users = [
    ['', installed],
    ...pinned.map((name) => [`node_modules/${name}`, folderOf(name, installed)]),
  ]
  return users.flatMap(([place, folder]) =>
    Object.keys(packages[place].dependencies ?? {})
      .filter((name) => folder && pinned.includes(name))
      .flatMap((name) => {
        const tested = (packages[`${place}/node_modules/${name}`] ?? packages[`node_modules/${name}`]).version
        // A copy of another major version, for one package alone, is beyond the reach of a pin.
        if (tested !== packages[`node_modules/${name}`].version) return []
        const found = folderOf(name, folder)
        const version = found ? read(found, 'package.json').version : 'nothing'
        return version === tested ? [] : `${place || 'rwmesh'} gets ${name} ${version}, not ${tested}`
      }),
  )
}

if (realpathSync(process.argv[1]) === fileURLToPath(import.meta.url)) {
  const untested = untestedVersions(realpathSync(process.argv[2]))
  console.log(untested.join('\n') || 'the installed versions are the tested ones')
  process.exit(untested.length > 0 ? 1 : 0)
}
