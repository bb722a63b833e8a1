import { quoted } from '../../protocol/names.ts'
import type { FolderParts } from './parts.ts'
import { IGNORE_FILE } from './plan/names.ts'

export const WHY_NOT_GIT = 'git repositories are not synced, since a merge file by file would damage them'

/** Each git repository that the user has not left out, with what to do about it. */
export function* heldRepositories(parts: FolderParts): Generator<[string, string]> {
  const { repositories, rules } = parts.trees
  // Before the first scan, neither the rules nor what is on this disk are known.
  if (parts.state.current.name === 'starting') return
  for (const path of repositories.paths) {
    const isShown = repositories.around(path) === path && (path === '' || !rules.leavesOut(path, true))
    if (isShown) yield [path || '.', whyHeld(parts, path)]
  }
}

export function whyHeld({ trees, mirror }: FolderParts, repository: string): string {
  const advice = trees.local.holds(repository)
    ? 'Share and back up its history with git push'
    : `To fetch what the store has of it, run: rwmesh get -r ${quoted(mirror.objectNameOf(repository))} FOLDER`
  const silence = repository === '' ? '' : `. To end this notice, list it in ${IGNORE_FILE}`
  return `${WHY_NOT_GIT}. ${advice}${silence}`
}
