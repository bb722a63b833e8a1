import { readFile } from 'node:fs/promises'
import { FormatError } from '../../protocol/errors.ts'
import { writeJson } from './durable.ts'

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && 'code' in error && codes.includes(String(error.code))
}

/** What `work` gives, or undefined if the path that it works on does not exist. */
export async function unlessMissing<T>(work: Promise<T>): Promise<T | undefined> {
  try {
    return await work
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return undefined
    throw error
  }
}

export function writeVersionedJson(path: string, format: number, value: object): Promise<void> {
  return writeJson(path, { format, ...value })
}

export function unknownFormat(path: string, found: number, known: number): FormatError {
  return new FormatError(
    `${path} has format ${found}, and this release reads format ${known}; upgrade rwmesh`,
  )
}

/** Reads what `writeVersionedJson` wrote. Gives undefined if there is no such file. */
export async function readVersionedJson<T>(
  path: string,
  format: number,
  isValid: (value: Partial<T>) => boolean,
): Promise<T | undefined> {
  const text = await unlessMissing(readFile(path, 'utf8'))
  if (text === undefined) return undefined
  const damaged = () => new FormatError(`${path} is damaged; mend it, or restore it from a backup`)

  let value: (T & { format?: unknown }) | null
  try {
    value = JSON.parse(text.replace(/^\ufeff/, ''))
  } catch {
    throw damaged()
  }
  if (typeof value?.format !== 'number') throw damaged()
  if (value.format !== format) throw unknownFormat(path, value.format, format)
  if (!isValid(value)) throw damaged()
  return value
}
