import { appendFileSync, renameSync, statSync } from 'node:fs'
import { type Logger, pino } from 'pino'
import { OWNER_ONLY_FILE } from './layout.ts'

const MAX_FILE_BYTES = 1024 * 1024
const MAX_TEXT_LENGTH = 500
const MAX_LIST_LENGTH = 32
const MAX_DEPTH = 4

/** JSON lines in `path`. A full file becomes `path.1`, so the log never takes more than two files. */
export function openLog(path: string, maxFileBytes = MAX_FILE_BYTES): Logger {
  const write = (line: string) => {
    try {
      const size = statSync(path, { throwIfNoEntry: false })?.size ?? 0
      if (size > 0 && size + Buffer.byteLength(line) > maxFileBytes) renameSync(path, `${path}.1`)
      appendFileSync(path, line, { mode: OWNER_ONLY_FILE })
    } catch {
      // A node with a full disk can still serve reads, so a lost line must not stop it.
    }
  }
  return pino(
    {
      base: { pid: process.pid },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
      hooks: {
        logMethod(args, method) {
          const safeArgs = args.map((value) => withoutSecrets(value, 0))
          Reflect.apply(method, this, safeArgs)
        },
      },
    },
    { write },
  )
}

/** Names travel in error messages and between quotes; content and keys travel as bytes. All three go. */
function withoutSecrets(value: unknown, depth: number): unknown {
  if (typeof value === 'string') return value.replace(/".*"/s, '"…"').slice(0, MAX_TEXT_LENGTH)
  if (typeof value !== 'object' || value === null) return value
  if (value instanceof Error) return describeError(value)
  if (ArrayBuffer.isView(value)) return `${value.byteLength} bytes`
  if (depth === MAX_DEPTH) return '…'
  const clean = (item: unknown) => withoutSecrets(item, depth + 1)
  if (Array.isArray(value)) return value.slice(0, MAX_LIST_LENGTH).map(clean)
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, clean(item)]))
}

function describeError(error: Error): object {
  const frames = (error.stack ?? '').replace(error.message, '').match(/(?<=^ {4}at ).*/gm)
  return { type: error.name, code: 'code' in error ? error.code : undefined, at: frames?.slice(0, 5) }
}
