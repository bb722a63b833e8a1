// This file runs on any Node that has modules, so it keeps to the syntax of Node 12.

/** rwmesh cannot run here. The message is all that there is to know, so there is no stack trace. */
export class UnsupportedSystemError extends Error {
  constructor(message: string) {
    super(message)
    this.name = 'UnsupportedSystemError'
    this.stack = `${this.name}: ${message}`
  }
}

/** Throws unless `engines` in package.json allows the version. */
export function checkNodeVersion(version: string = process.versions.node): void {
  const [major = 0, minor = 0, patch = 0] = version.split('.').map((part) => Number.parseInt(part, 10))
  const isRecent20 = major === 20 && (minor > 19 || (minor === 19 && patch >= 3))
  if (isRecent20 || (major === 22 && minor >= 13) || major > 22) return
  throw new UnsupportedSystemError(
    `Node ${version} is too old; install Node 22.13 or later, or a Node 20 from 20.19.3 on`,
  )
}
