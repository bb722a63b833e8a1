/** What a node that starts at login prints as an error. It may fail before it has a log of its own. */
import { open, truncate } from 'node:fs/promises'
import { ignore } from '../../protocol/support/waiting.ts'
import { unlessMissing } from '../os/files.ts'
import type { Home } from './layout.ts'

const MAX_READ_BYTES = 4096

/** Each start does this, so the file stays small however often launchd tries again, and tells of the last try alone. */
export function emptyStartupLog(home: Home): Promise<void> {
  return truncate(home.startupLogFile).catch(ignore)
}

/** The line that says why the last start at login failed: rwmesh's own, or else Node's. */
export async function readStartupError(home: Home): Promise<string | undefined> {
  const file = await unlessMissing(open(home.startupLogFile))
  if (!file) return undefined
  const { buffer, bytesRead } = await file.read(Buffer.alloc(MAX_READ_BYTES)).finally(() => file.close())
  const lines = buffer.toString('utf8', 0, bytesRead).split(/\r?\n/)
  const errors = lines.filter((line) => line.trim() !== '' && !line.startsWith('rwmesh: warning: '))
  return (errors.find((line) => /^(rwmesh|\w*Error\b.*): /.test(line)) ?? errors[0])?.replace(/^rwmesh: /, '')
}
