/** A link's target has one form in the store, with `/` between its names, whichever system made the link. */
import { lstatSync, readlinkSync, rmSync, symlinkSync } from 'node:fs'
import { type System, thisSystem } from './system.ts'

/** This system cannot have the link, and trying again will not change that. */
export class LinkRefusedError extends Error {
  override name = 'LinkRefusedError'
}

export function readLink(path: string, system: System = thisSystem): Buffer {
  const target = readlinkSync(path, 'buffer')
  return system.hasWindowsLinks ? Buffer.from(target.toString().replaceAll('\\', '/')) : target
}

/**
 * Makes a link from which `readLink` gives exactly `target`, or makes nothing. Windows has one kind of link for
 * folders and one for files, so it needs `isToFolder`.
 */
export function makeLink(
  target: Buffer,
  path: string,
  isToFolder: boolean,
  system: System = thisSystem,
): void {
  if (target.includes(0)) throw new Error('its target is not a path')
  try {
    symlinkSync(target, path, isToFolder ? 'dir' : 'file')
  } catch (error) {
    const { code } = Object(error)
    // EISDIR is libuv's name for what Windows answers on a FAT disk.
    if (!['EPERM', 'ENOSYS', 'ENOTSUP', 'EISDIR'].includes(code)) throw error
    throw new LinkRefusedError(
      system.hasWindowsLinks && code === 'EPERM'
        ? 'Windows makes links only in Developer Mode'
        : 'this disk cannot have links',
    )
  }
  if (!system.hasWindowsLinks) return
  // Wine reports success, and makes nothing.
  if (!lstatSync(path, { throwIfNoEntry: false })) throw new LinkRefusedError('this disk cannot have links')
  // Node puts a drive before an absolute target, and a `\` in a name would come back as a `/`.
  if (readLink(path, system).equals(target)) return
  rmSync(path)
  throw new LinkRefusedError('Windows cannot have a link with such a target')
}
