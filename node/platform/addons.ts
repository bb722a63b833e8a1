/** Two dependencies come as compiled code. No system is refused by its name, since a user may have compiled them. */
import { createRequire } from 'node:module'
import { release } from 'node:os'
import { UnsupportedSystemError } from './node-version.ts'

interface Addons {
  'fs-native-extensions': typeof import('fs-native-extensions')
  lmdb: unknown
}

export interface Machine {
  platform: string
  arch: string
  /** The kernel's. */
  release: string
  /** Absent on a Linux with another C library. */
  glibc?: string
}

const PLATFORMS = ['linux', 'darwin', 'win32']
const ARCHES = ['x64', 'arm64']
const OLDEST_GLIBC = '2.34'
/** The kernel of macOS 13. */
const OLDEST_DARWIN = '22'

const require = createRequire(import.meta.url)
const loaded: Partial<Addons> = {}

/** Call it where the addon is used, so that `--help` works on any system. Throws `UnsupportedSystemError`. */
export function loadAddon<Name extends keyof Addons>(name: Name): Addons[Name] {
  try {
    loaded[name] ??= require(name)
    return loaded[name] as Addons[Name]
  } catch {
    throw new UnsupportedSystemError(whyNotLoaded(name, thisMachine()))
  }
}

/** Throws `UnsupportedSystemError` unless all of them load. */
export function checkAddons(): void {
  loadAddon('fs-native-extensions')
  loadAddon('lmdb')
}

export function whyNotLoaded(addon: string, { platform, arch, release, glibc }: Machine): string {
  const unsupported = (what: string, needed: string) => `${what} is not supported; rwmesh needs ${needed}`
  if (!PLATFORMS.includes(platform)) return unsupported(platform, 'Linux, macOS or Windows')
  if (!ARCHES.includes(arch)) return unsupported(`Node for ${arch}`, 'Node for x64 or arm64')
  if (platform === 'darwin' && isOlder(release, OLDEST_DARWIN))
    return unsupported('this macOS', 'macOS 13 or later')
  if (platform === 'linux' && (glibc === undefined || isOlder(glibc, OLDEST_GLIBC))) {
    return unsupported(
      glibc === undefined ? 'Linux with musl, such as Alpine,' : `Linux with glibc ${glibc}`,
      `glibc ${OLDEST_GLIBC} or later, as in Debian 12, Ubuntu 22.04 and RHEL 9`,
    )
  }
  return `the compiled part of ${addon} for ${platform} ${arch} is missing or does not load; install rwmesh again on this machine, without --omit=optional`
}

function isOlder(version: string, than: string): boolean {
  return version.localeCompare(than, 'en', { numeric: true }) < 0
}

function thisMachine(): Machine {
  // A full report would look up the name of every open socket's host.
  const report = Object.assign(Object(process.report), { excludeNetwork: true }).getReport?.()
  const { platform, arch } = process
  return { platform, arch, release: release(), glibc: report?.header.glibcVersionRuntime }
}
