import { execFileSync, spawnSync } from 'node:child_process'

// Debian leaves these off an ordinary user's PATH.
process.env.PATH += ':/usr/sbin:/sbin'

/** Ends the process unless this is Linux with all the tools. `packages` names Debian's package for each. */
export function requireTools(packages) {
  const isMissing = (tool) => spawnSync('sh', ['-c', `command -v ${tool}`]).status !== 0
  const missing = Object.keys(packages).filter(isMissing)
  if (process.platform !== 'linux') giveUp('this check runs only on Linux')
  if (missing.length > 0)
    giveUp(
      `this check needs: apt-get install --no-install-recommends ${missing.map((tool) => packages[tool]).join(' ')}`,
    )
}

export function giveUp(reason) {
  console.error(reason)
  process.exit(2)
}

/** Gives what the program printed, and throws if it fails. */
export function run(program, args, options = {}) {
  return execFileSync(program, args, { encoding: 'utf8', stdio: 'pipe', ...options }).trim()
}
