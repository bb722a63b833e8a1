/** How an operating system differs from the others. Rules take this as data, so a test can give them any system. */
export interface System {
  /** Whether files have permission bits. Windows makes them up from one read-only flag, and never says "executable". */
  hasModes: boolean
  /** Whether names are bound by Windows' rules on every disk. Elsewhere that depends on the disk. */
  hasWindowsNames: boolean
  /** Whether a link's target has `\` for `/`, and making a link needs Developer Mode. */
  hasWindowsLinks: boolean
  /** Whether a program that has a file open can keep others from renaming or removing it. */
  holdsOpenFiles: boolean
  /** Whether a file must be open for writing to be flushed, or to have its times set. */
  needsWriteAccess: boolean
  /** Windows cannot flush a folder, and its file system journals the names. */
  flushesFolders: boolean
  /** Whether a write with `O_DSYNC` is as durable as a flush. Elsewhere the flag is missing, or promises less. */
  flushesOnWrite: boolean
  /** Whether `O_DIRECT` bypasses the page cache. */
  hasDirectWrites: boolean
  /** Whether two files can trade names in one step. On Windows it takes three, and a crash would strand one file. */
  exchangesFiles: boolean
  /** Whether a file grows to the size of its memory map. */
  growsMappedFiles: boolean
  /** Whether a signal can ask a process to end. On Windows, any that is sent ends it at once. */
  hasSignals: boolean
  /** Whether local sockets are named pipes, which have no file and no mode. */
  hasNamedPipes: boolean
  /** Whether compiled libraries give Win32's error numbers, and not errno. */
  hasWin32Errors: boolean
  /** Whether a program needs the user's leave to dial the LAN, as from macOS 15 on. */
  guardsLocalNetwork: boolean
  /** The backend of @parcel/watcher, on a system that can watch a whole tree. */
  treeWatcher?: 'fs-events' | 'windows'
  /** The terminal's input, whatever standard input is. */
  keyboard: string
  /** What starts programs at login. */
  loginManager?: 'systemd' | 'launchd' | 'Windows'
}

const UNIX: System = {
  hasModes: true,
  hasWindowsNames: false,
  hasWindowsLinks: false,
  holdsOpenFiles: false,
  needsWriteAccess: false,
  flushesFolders: true,
  flushesOnWrite: false,
  hasDirectWrites: false,
  exchangesFiles: true,
  growsMappedFiles: false,
  hasSignals: true,
  hasNamedPipes: false,
  hasWin32Errors: false,
  guardsLocalNetwork: false,
  keyboard: '/dev/tty',
}

export const LINUX: System = { ...UNIX, flushesOnWrite: true, hasDirectWrites: true, loginManager: 'systemd' }

export const MACOS: System = {
  ...UNIX,
  guardsLocalNetwork: true,
  treeWatcher: 'fs-events',
  loginManager: 'launchd',
}

export const WINDOWS: System = {
  hasModes: false,
  hasWindowsNames: true,
  hasWindowsLinks: true,
  holdsOpenFiles: true,
  needsWriteAccess: true,
  flushesFolders: false,
  flushesOnWrite: false,
  hasDirectWrites: false,
  exchangesFiles: false,
  growsMappedFiles: true,
  hasSignals: false,
  hasNamedPipes: true,
  hasWin32Errors: true,
  guardsLocalNetwork: false,
  treeWatcher: 'windows',
  keyboard: '\\\\.\\CONIN$',
  loginManager: 'Windows',
}

const BY_PLATFORM: Partial<Record<NodeJS.Platform, System>> = { linux: LINUX, darwin: MACOS, win32: WINDOWS }

export const thisSystem: System = BY_PLATFORM[process.platform] ?? UNIX
