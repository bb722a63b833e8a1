export interface Finding {
  /** A `problem` stops something from working. A `warning` does not, yet. */
  level: 'ok' | 'warning' | 'problem'
  check:
    | 'home'
    | 'disk'
    | 'node'
    | 'store'
    | 'network'
    | 'member'
    | 'release'
    | 'scrub'
    | 'sync'
    | 'metrics'
    | 'dependency'
  /** The member or folder that it is about. */
  subject?: string
  message: string
  details?: string[]
  advice?: string
}
