import type { Hello } from '../schema/index.ts'
import { type Kind, NEIGHBOUR_KINDS } from './messages.ts'

/** The version in package.json. A test keeps the two equal. */
export const RELEASE = '0.2.0'
/** What every build called itself before `hello` named the release. */
const UNNAMED_RELEASE = '0.1.0'
const RELEASE_PATTERN = /^[\w.+-]{1,32}$/

/** The kinds of request that some release does not know. `checkpoint` stands for `resume` and `discard` too. */
export const CAPABILITIES: readonly Kind[] = ['feed', 'bundle', 'readSmall', 'checkpoint', ...NEIGHBOUR_KINDS]

/** What a member has said of itself. */
export interface Greeting {
  release: string
  capabilities: ReadonlySet<Kind>
}

/** The transport adds the addresses. */
export const OWN_HELLO: Hello = {
  multiaddrs: [],
  hearsProgress: true,
  release: RELEASE,
  capabilities: [...CAPABILITIES],
}

export function greetingIn({ release, capabilities, hearsProgress }: Hello): Greeting {
  // A build from before 0.2.0 lists no capabilities. If it sets `hearsProgress` it has the feed, and nothing else is
  // certain.
  if (!release) return { release: UNNAMED_RELEASE, capabilities: new Set(hearsProgress ? ['feed'] : []) }
  return {
    release: RELEASE_PATTERN.test(release) ? release : 'unknown',
    capabilities: new Set(CAPABILITIES.filter((kind) => capabilities.includes(kind))),
  }
}
