/**
 * On Windows a folder inherits its rights from the one above. Inside the user's profile that keeps other users out, but a
 * folder such as `C:\rwmesh` is open to all of them.
 */
import { mkdir, stat } from 'node:fs/promises'
import { homedir } from 'node:os'
import { isAbsolute, relative, sep } from 'node:path'
import { runSystemProgram, windowsProgram } from './programs.ts'
import { type System, thisSystem } from './system.ts'

const OWNER_ONLY = 0o700
const OTHERS_ACCESS = 0o077
/** Windows itself, for its backups and its virus scanner. */
const SYSTEM_ACCOUNT = 'S-1-5-18'

/** A folder that is there already stays as it is. A disk may have no rights at all, which `isPrivateFolder` tells. */
export async function makePrivateFolder(path: string, system: System = thisSystem): Promise<void> {
  const isNew = (await mkdir(path, { recursive: true, mode: OWNER_ONLY })) !== undefined
  if (!isNew || system.hasModes || isInProfile(path)) return
  const account = await runSystemProgram(windowsProgram('whoami'), ['/user', '/fo', 'csv', '/nh']).catch(
    nothing,
  )
  const [, user] = /"(S-1-[\d-]+)"\s*$/.exec(account) ?? []
  if (user === undefined) return
  const grants = [user, SYSTEM_ACCOUNT].map((id) => `*${id}:(OI)(CI)F`)
  await icacls(path, '/inheritance:r', '/grant:r', ...grants)
}

export async function isPrivateFolder(path: string, system: System = thisSystem): Promise<boolean> {
  if (system.hasModes) return ((await stat(path)).mode & OTHERS_ACCESS) === 0
  if (isInProfile(path)) return true
  // The names in the list are in the user's language, but the flags are not. `(I)` marks an inherited right.
  const rights = await icacls(path)
  return rights.includes(':(') && !rights.includes(':(I)')
}

function isInProfile(path: string): boolean {
  const way = relative(homedir(), path)
  return !isAbsolute(way) && way.split(sep)[0] !== '..'
}

function icacls(...args: string[]): Promise<string> {
  return runSystemProgram(windowsProgram('icacls'), args).catch(nothing)
}

const nothing = () => ''
