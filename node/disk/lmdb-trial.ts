import { spawn } from 'node:child_process'
import { createRequire } from 'node:module'
import type * as Lmdb from 'lmdb'
import { withoutPassphrases } from '../home/passphrase.ts'
import { CORRUPTION_CODES } from './lmdb.ts'

const MAX_SILENCE_MS = 30_000
const MAX_OUTPUT_LENGTH = 4096
/** How a process ends that follows a bad pointer or fails an assertion: the signals, and then Windows' exit codes. */
const CRASHES = ['SIGBUS', 'SIGSEGV', 'SIGABRT', 'SIGFPE', 'SIGILL', 0xc0000005, 0xc0000006, 0xc0000409, 3]

/** `failed` says nothing about the file: the child did not start, was killed, or lacked memory, room or rights. */
export type Trial = { outcome: 'passed' } | { outcome: 'damaged' | 'failed'; reason: string }

/** Has LMDB itself read every row of a file, in a child process, so that a signal ends only the child. */
export function tryInChild(path: string, rows: 'keys' | 'values'): Promise<Trial> {
  return new Promise<Trial>((resolve, reject) => {
    const library = createRequire(import.meta.url).resolve('lmdb')
    const program = `console.log((${readEveryRow})(require(process.argv[1]), ...process.argv.slice(2)))`
    const child = spawn(process.execPath, ['-e', program, library, path, rows], {
      // In an Electron application, execPath is the application.
      env: { ...withoutPassphrases(), ELECTRON_RUN_AS_NODE: '1' },
      stdio: ['ignore', 'pipe', 'pipe'],
      windowsHide: true,
    })
    let [output, complaints, hasHung] = ['', '', false]
    const watchdog = setTimeout(() => {
      hasHung = child.kill('SIGKILL')
    }, MAX_SILENCE_MS)
    child.on('error', (error) => {
      clearTimeout(watchdog)
      reject(error)
    })
    child.stdout?.on('data', (chunk) => {
      output = (output + chunk).slice(-MAX_OUTPUT_LENGTH)
      // A packaged application may start itself in place of the program, and print other things for ever.
      if (output.endsWith('reading\n')) watchdog.refresh()
    })
    child.stderr?.on('data', (chunk) => {
      complaints = (complaints + chunk).slice(0, MAX_OUTPUT_LENGTH)
    })
    child.once('close', (code, signal) => {
      clearTimeout(watchdog)
      resolve(judgeTrial({ output, complaints, end: hasHung ? 'hang' : (signal ?? code) }))
    })
  }).catch((error) => ({ outcome: 'failed', reason: `the check did not start (${error.code})` }))
}

/** Only what happens once the child is reading rows counts against the file. */
export function judgeTrial(child: {
  output: string
  complaints: string
  end: string | number | null
}): Trial {
  const { output, complaints, end } = child
  const lastLine = output.trimEnd().split('\n').at(-1) ?? ''
  if (lastLine === 'passed') return { outcome: 'passed' }
  const [, word, detail = ''] = /^(wrong|error) (.*)/.exec(lastLine) ?? []
  if (word === 'wrong') return { outcome: 'damaged', reason: detail }
  if (word === 'error') {
    const isCorrupt = CORRUPTION_CODES.has(Number.parseInt(detail, 10))
    return { outcome: isCorrupt ? 'damaged' : 'failed', reason: `LMDB gives error ${detail}` }
  }
  if (lastLine === 'reading' && !/memory|alloc/i.test(complaints)) {
    if (end === 'hang') return { outcome: 'damaged', reason: 'reading it never ends' }
    if (CRASHES.includes(end ?? 0)) return { outcome: 'damaged', reason: `reading it ends in ${end}` }
  }
  return { outcome: 'failed', reason: `the check ended early (${end})` }
}

/** The child's program, which gives its last line. It travels as source text, so it can use nothing else of this module. */
function readEveryRow(lmdb: typeof Lmdb, path: string, rows: string): string {
  const options = { path, noSubdir: true, readOnly: true, encoding: 'binary', keyEncoding: 'binary' } as const
  try {
    const database = lmdb.open<Uint8Array, Buffer>(options)
    const expected = (database.getStats() as { entryCount: number }).entryCount
    let [count, toldMs, before] = [0, 0, Buffer.alloc(0)]
    console.log('reading')
    for (const key of database.getKeys({ start: Buffer.of(0) })) {
      if (Buffer.compare(before, key) >= 0) return 'wrong its keys are out of order'
      if (rows === 'values') database.getBinary(key)
      before = Buffer.from(key)
      count++
      if (performance.now() - toldMs < 1000) continue
      toldMs = performance.now()
      console.log('reading')
    }
    return count === expected ? 'passed' : `wrong it has ${count} of ${expected} rows`
  } catch (error) {
    return `error ${Object(error).code} (${Object(error).message})`
  }
}
