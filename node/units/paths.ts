import { existsSync, realpathSync } from 'node:fs'
import { homedir } from 'node:os'
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from 'node:path'
import { unquoted } from './text.ts'

const USER_HOME = /^(~|\$HOME|\$\{HOME\}|%USERPROFILE%|\$env:USERPROFILE)(?=$|[\\/])/i

/** Does for `~` what a shell does not do inside quotes, after `--option=`, or on Windows. */
export function expandHome(path: string, userHome: string): string {
  return path.replace(USER_HOME, () => userHome)
}

/** A path that may still have its `~` or its quotes. It stays as typed if it is there like that, or its folder is. */
export function parsePath(typed: string): string {
  const meant = expandHome(unquoted(typed), homedir())
  if (meant === typed || existsSync(typed) || (dirname(typed) !== '.' && existsSync(dirname(typed))))
    return typed
  return isAbsolute(meant) || existsSync(meant) ? meant : typed
}

/**
 * Where an absolute path lies in `directory`, `/`-separated and in NFC, or undefined if it lies outside. The directory itself
 * is ''. Either may be reached through a link, and neither need exist.
 */
export function pathInside(directory: string, absolute: string): string | undefined {
  const [root, path] = [realPathOf(directory).normalize('NFC'), resolve(absolute)]
  // A link inside the directory stands for itself, so the last name is resolved only if the path lies outside without that.
  return [join(realPathOf(dirname(path)), basename(path)), realPathOf(path), path]
    .map((each) => relative(root, each.normalize('NFC')))
    .find((way) => !isAbsolute(way) && way.split(sep)[0] !== '..')
    ?.replaceAll(sep, '/')
}

/** With links resolved, as far as the path exists. */
function realPathOf(path: string): string {
  try {
    return realpathSync.native(path)
  } catch {
    return dirname(path) === path ? path : join(realPathOf(dirname(path)), basename(path))
  }
}
