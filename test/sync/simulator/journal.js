/** Counts what happens in a run, and prints it for a replay. */
export class Journal {
  counts = {}

  /** With `path`, it prints only the lines about that path, what is under it and its conflict copies, and about no path. */
  constructor({ isPrinted, isVerbose, path } = {}) {
    Object.assign(this, { isPrinted, isVerbose, path, now: () => 0 })
  }

  /** `paths` is one path or several. */
  note(what, who, detail = '', paths = []) {
    this.counts[what] = (this.counts[what] ?? 0) + 1
    if (this.isPrinted) this.print(what, who, detail, paths)
  }

  print(what, who, detail = '', paths = []) {
    const about = [paths].flat()
    if (this.path && about.length > 0 && !about.some((path) => this.#concerns(path))) return
    const time = (this.now() / 1000).toFixed(3).padStart(8)
    console.log([time, who.padEnd(2), what, about.join(' to '), detail].filter(Boolean).join(' '))
  }

  #concerns(path) {
    return path === this.path || path.startsWith(`${this.path}/`) || path.startsWith(`${this.path}.`)
  }
}
