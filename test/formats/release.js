import { execFileSync, execSync, spawnSync } from 'node:child_process'
import { mkdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

/** The latest release, beside which this build must work. */
export const RELEASE = '808d733'

const project = fileURLToPath(new URL('../..', import.meta.url))

/** False in a shallow clone, or a copy without its history. */
export const hasRelease = spawnSync('git', ['cat-file', '-e', RELEASE], { cwd: project }).status === 0

/** Builds the release in a new folder, with this checkout's packages, and gives the path of its command. */
export function buildRelease(folder) {
  mkdirSync(folder)
  const archive = execFileSync('git', ['archive', RELEASE], { cwd: project, maxBuffer: 2 ** 26 })
  execFileSync('tar', ['-xf', '-'], { cwd: folder, input: archive })
  symlinkSync(join(project, 'node_modules'), join(folder, 'node_modules'), 'junction')
  execSync('npm run build', { cwd: folder, stdio: 'pipe' })
  return join(folder, 'dist', 'cli', 'main.js')
}
