import { createCipheriv, createHash, randomBytes } from 'node:crypto'
import { createReadStream, createWriteStream, mkdirSync, writeFileSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { KIB, MIB } from './measure.js'

export const SMALL_BYTES = 4 * KIB

/** Content for `put`: random-looking, and the same each time that it is opened. `bytes` is whole MiB. */
export function randomContent(bytes) {
  const [key, zeros] = [randomBytes(32), Buffer.alloc(MIB)]
  return async function* () {
    const stream = createCipheriv('aes-256-ctr', key, Buffer.alloc(16))
    for (let done = 0; done < bytes; done += MIB) yield stream.update(zeros)
  }
}

/** Flushed, so that writing it back does not fall into what is timed next. */
export async function writeRandomFile(path, bytes) {
  await pipeline(randomContent(bytes), createWriteStream(path))
  const file = await open(path)
  await file.sync().finally(() => file.close())
}

export function writeSmallFiles(folder, count) {
  mkdirSync(folder)
  for (let index = 0; index < count; index++)
    writeFileSync(join(folder, `${index}`), randomBytes(SMALL_BYTES))
}

export async function checkSameFile(original, copy) {
  if ((await digestOf(original)) !== (await digestOf(copy)))
    throw new Error(`${copy} differs from ${original}`)
}

async function digestOf(path) {
  const hash = createHash('sha256')
  for await (const chunk of createReadStream(path, { highWaterMark: MIB })) hash.update(chunk)
  return hash.digest('hex')
}

/** Reads a whole object through the library. The store checks every stripe. */
export async function readThrough(store, name) {
  const download = await store.get(name)
  let bytes = 0
  for await (const chunk of download) bytes += chunk.length
  if (bytes !== download.size) throw new Error(`${name} came back with ${bytes} of ${download.size} bytes`)
}
