// What is known before the command line is parsed. `main.ts` imports it, so it keeps to the syntax of Node 12.
import { readFileSync } from 'node:fs'

/** So that an error in the parsing is JSON too. */
export function asksForJson(args: string[]): boolean {
  const end = args.indexOf('--')
  return args.slice(0, end === -1 ? undefined : end).includes('--json')
}

export function readManifest(): { version: string; description: string } {
  return JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'))
}
