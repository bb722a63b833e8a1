import { readFile, writeFile } from 'node:fs/promises'
import { fileURLToPath } from 'node:url'
import { generate } from 'protons'

const pathOf = (name) => fileURLToPath(new URL(name, import.meta.url))

await generate(pathOf('index.proto'), { strict: true, path: [pathOf('.')] })

// Protons types bytes more narrowly than Node's own buffers, which would cost a cast at every use.
const generated = await readFile(pathOf('index.ts'), 'utf8')
const widened = generated.replaceAll('Uint8Array<ArrayBuffer>', 'Uint8Array')
// The first import is that of the functions.
await writeFile(pathOf('index.ts'), widened.replace("from 'protons-runtime'", "from './runtime.ts'"))
