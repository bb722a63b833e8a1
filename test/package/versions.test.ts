import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { expect, test } from 'vitest'
import { useFolder } from '../cli/support.ts'
import { SHARED, untestedVersions } from './versions.js'

const folder = useFolder()
const { dependencies } = JSON.parse(readFileSync('package.json', 'utf8'))
const { packages } = JSON.parse(readFileSync('package-lock.json', 'utf8'))

test('every dependency, and every part of libp2p beneath them, is pinned to the version in the lock file', () => {
  const ofLibp2p = Object.keys(packages)
    .filter((place) => /^node_modules\/@libp2p\/[^/]+$/.test(place) && !packages[place].dev)
    .map((place) => place.slice('node_modules/'.length))
  const pins = [...Object.keys(dependencies), ...ofLibp2p].map((name) => {
    const { version } = packages[`node_modules/${name}`]
    return [name, SHARED.includes(name) ? `^${version}` : version]
  })
  expect(dependencies).toEqual(Object.fromEntries(pins))
})

test('the check of an installed package passes this checkout, and finds another version', () => {
  expect(untestedVersions(resolve('.'))).toEqual([])
  const nested = join(folder, 'node_modules/libp2p/node_modules/@libp2p/utils')
  mkdirSync(nested, { recursive: true })
  writeFileSync(join(folder, 'node_modules/libp2p/package.json'), '{ "version": "0.0.1" }')
  writeFileSync(join(nested, 'package.json'), '{ "version": "0.0.2" }')
  const found = untestedVersions(folder).join('\n')
  expect(found).toMatch(/^rwmesh gets libp2p 0\.0\.1, not/m)
  expect(found).toMatch(/^node_modules\/libp2p gets @libp2p\/utils 0\.0\.2, not/m)
})
