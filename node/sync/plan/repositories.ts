import { ancestorsOf, baseNameOf, childOf } from './names.ts'

/** What git itself looks for to know the folder of a repository. */
const MARKERS = ['HEAD', 'objects', 'refs']
const MAY_MARK = /(^|\/)(\.git|HEAD|objects|refs)(\/|$)/i

/** A `.git` may be a file too, which leads from a worktree or a submodule to its repository. */
export function isGitName(name: string): boolean {
  return name.length === 4 && name.toLowerCase() === '.git'
}

/**
 * The git repositories in the directory or in the store: each `.git`, and each bare one. Their files make sense only
 * together, so sync leaves them as they are on both sides.
 */
export class Repositories {
  readonly paths = new Set<string>()

  constructor(private readonly sides: { holds(path: string): boolean }[]) {}

  /** The outermost repository that is at the path or holds it. */
  around(path: string): string | undefined {
    if (this.paths.size === 0) return undefined
    return ['', ...ancestorsOf(path), path].find((place) => this.paths.has(place))
  }

  /** Call when an entry has changed. Gives the paths that have thereby become a repository, or ceased to be one. */
  update(path: string): string[] {
    if (!MAY_MARK.test(path)) return []
    return ['', ...ancestorsOf(path), path].filter((place) => {
      if (!this.#isRepository(place)) return this.paths.delete(place)
      return !this.paths.has(place) && this.paths.add(place)
    })
  }

  #isRepository(path: string): boolean {
    const name = baseNameOf(path)
    return this.sides.some((side) => {
      if (isGitName(name)) return side.holds(path)
      const hasMarker = (marker: string) => side.holds(childOf(path, marker))
      // By its name, a bare repository is known while it is still being copied.
      return name.endsWith('.git') ? MARKERS.some(hasMarker) : MARKERS.every(hasMarker)
    })
  }
}
