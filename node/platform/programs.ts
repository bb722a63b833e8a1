import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { promisify } from 'node:util'

const LIMITS = { timeout: 60_000, windowsHide: true }

/** Runs one of the system's own programs, with no shell and no window, and gives what it printed. */
export async function runSystemProgram(program: string, args: string[], env = process.env): Promise<string> {
  return (await promisify(execFile)(program, args, { ...LIMITS, env })).stdout
}

/** Runs a .cmd file, and gives whether it succeeded. It gets no pipes, which a node that it starts would keep open. */
export async function runWindowsScript(path: string, env: NodeJS.ProcessEnv): Promise<boolean> {
  // The path goes by a variable, since cmd does not look for more variables in the value of one.
  const child = spawn(windowsProgram('cmd'), ['/d', '/v:off', '/s', '/c', '""%RWMESH_SCRIPT%""'], {
    ...LIMITS,
    env: { ...env, RWMESH_SCRIPT: path },
    stdio: 'ignore',
    windowsVerbatimArguments: true,
  })
  return (await once(child, 'exit'))[0] === 0
}

/** By its full path, since Windows looks for a bare name in the current folder first. */
export function windowsProgram(name: string): string {
  return join(process.env.SystemRoot ?? 'C:\\Windows', 'System32', `${name}.exe`)
}
