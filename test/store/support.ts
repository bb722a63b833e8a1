import { createHash } from 'node:crypto'
import { open, readdir, readFile, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { createTestMesh } from '../../node/testing.ts'

export const BLOCK = 32 * 1024

export async function meshForTest(init?) {
  const mesh = await createTestMesh(init)
  onTestFinished(() => mesh.close())
  return mesh
}

export async function collect(items) {
  const all = []
  for await (const item of items) all.push(item)
  return all
}

export async function read(store, name, options?) {
  return Buffer.from(await (await store.get(name, options)).bytes())
}

export function digest(bytes) {
  return `${bytes.length} bytes, ${createHash('sha256').update(bytes).digest('hex')}`
}

/** Compares digests, since a failed comparison of megabytes would print them. */
export async function expectContent(store, name, bytes, options?) {
  expect(digest(await read(store, name, options)), name).toBe(digest(Buffer.from(bytes)))
}

export async function symbolOf(mesh, peer, name) {
  return Buffer.concat(await collect(await mesh.store(peer).inspect(name)))
}

/** Leaves exactly these peers running. */
export async function only(mesh, peers) {
  await mesh.stop(...mesh.peerNames.filter((name) => !peers.includes(name)))
  await mesh.start(...peers)
}

export function patched(bytes, patch, offset) {
  const result = Buffer.alloc(Math.max(bytes.length, offset + patch.length))
  result.set(bytes)
  result.set(patch, offset)
  return result
}

export async function filesUnder(folder) {
  const entries = await readdir(folder, { recursive: true, withFileTypes: true })
  return entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name))
}

/** Every file's content and modification time. */
export async function fingerprint(folder) {
  const describe = async (file) => [file, `${digest(await readFile(file))} ${(await stat(file)).mtimeMs}`]
  return Object.fromEntries(await Promise.all((await filesUnder(folder)).map(describe)))
}

/** A peer's largest symbol or delta. */
export async function largestFile(mesh, peer) {
  const files = await filesUnder(join(mesh.directoryOf(peer), 'files'))
  const sizes = await Promise.all(files.map(async (file) => (await stat(file)).size))
  return files[sizes.indexOf(Math.max(...sizes))]
}

export async function flipBit(path, position) {
  const file = await open(path, 'r+')
  const { buffer } = await file.read(Buffer.alloc(1), 0, 1, position)
  await file.write(Buffer.of(buffer[0] ^ 0x10), 0, 1, position)
  await file.close()
}
