import { readFileSync } from 'node:fs'
import { join } from 'node:path'

/** By path, what a mutant's files hold before and after. Throws unless each of its texts occurs exactly once. */
export function mutatedFiles(folder, patches) {
  const files = new Map()
  for (let index = 0; index < patches.length; index += 3) {
    const [file, text, replacement] = patches.slice(index)
    const path = join(folder, file)
    const original = readFileSync(path, 'utf8')
    const parts = (files.get(path)?.mutated ?? original).split(text)
    if (parts.length !== 2) throw new Error(`${file} has ${JSON.stringify(text)} ${parts.length - 1} times`)
    files.set(path, { original, mutated: parts.join(replacement) })
  }
  return files
}
