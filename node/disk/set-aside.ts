import { mkdir, readdir, readFile, rm } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { ignore } from '../../protocol/support/waiting.ts'
import { flushFolder, writeJson } from '../os/durable.ts'
import { unlessMissing } from '../os/files.ts'
import { renameWhenFree } from '../platform/held-files.ts'

const MAX_INCIDENTS = 8

/** A damaged file that the node has met. It is kept for `doctor`, since the node may heal before anyone looks. */
export interface Incident {
  /** Its path, from the member's directory. */
  file: string
  /** What follows the file's name in a sentence: "is missing". */
  finding: string
  /** `restart`: the node runs, and only its next start can mend the file. */
  remedy: 'restored' | 'rebuild' | 'restart'
  foundMs: number
}

const incidentsFile = (directory: string) => join(directory, 'damage.json')
const setAsideFolder = (directory: string) => join(directory, 'set-aside')

/** Oldest first. */
export async function readIncidents(directory: string): Promise<Incident[]> {
  const stored = Object(await readFile(incidentsFile(directory), 'utf8').then(JSON.parse).catch(ignore))
  const isIncident = ({ file, finding, remedy, foundMs }: Incident) =>
    [file, finding, remedy].every((text) => typeof text === 'string') && Number.isFinite(foundMs)
  return Array.isArray(stored.incidents) ? stored.incidents.map(Object).filter(isIncident) : []
}

/** It replaces the last incident of the same file. A full disk may lose it, and then only the log tells. */
export async function noteIncident(directory: string, incident: Omit<Incident, 'foundMs'>): Promise<void> {
  const others = (await readIncidents(directory)).filter(({ file }) => file !== incident.file)
  const incidents = [...others, { ...incident, foundMs: Date.now() }].slice(-MAX_INCIDENTS)
  await writeJson(incidentsFile(directory), { incidents }).catch(ignore)
}

/** Call once a start has checked the files. */
export async function forgetRestartAdvice(directory: string): Promise<void> {
  const all = await readIncidents(directory)
  const incidents = all.filter(({ remedy }) => remedy !== 'restart')
  if (incidents.length < all.length) await writeJson(incidentsFile(directory), { incidents }).catch(ignore)
}

/** One folder for each time that files were set aside, oldest first. */
export async function listSetAside(directory: string): Promise<string[]> {
  const names = (await unlessMissing(readdir(setAsideFolder(directory)))) ?? []
  return names
    .filter((name) => /^\d+$/.test(name))
    .sort((a, b) => Number(a) - Number(b))
    .map((name) => join(setAsideFolder(directory), name))
}

/** Makes the next folder, and gives a function that durably moves a file into it. */
export async function beginSetAside(directory: string): Promise<(file: string) => Promise<void>> {
  const newest = (await listSetAside(directory)).at(-1)
  const folder = join(setAsideFolder(directory), String(newest ? Number(basename(newest)) + 1 : 1))
  await mkdir(folder, { recursive: true, mode: 0o700 })
  await flushFolder(dirname(folder))
  return async (file) => {
    await renameWhenFree(file, join(folder, basename(file)))
    await flushFolder(folder)
  }
}

export async function removeSetAside(folders: string[]): Promise<void> {
  for (const folder of folders) await rm(folder, { recursive: true, force: true })
}
