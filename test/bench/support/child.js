import { fork } from 'node:child_process'
import { once } from 'node:events'

/** Runs a module of this folder until `stop`, or until this process ends. It must send one message. */
export async function startChild(name, argument) {
  const child = fork(new URL(name, import.meta.url), [JSON.stringify(argument)])
  const failed = once(child, 'exit').then(([code]) => Promise.reject(new Error(`${name} ended with ${code}`)))
  const [message] = await Promise.race([once(child, 'message'), failed])
  return { message, stop: () => child.disconnect() }
}

/** The child's side: `work` is given the argument, and returns the message. */
export async function runAsChild(work) {
  process.on('disconnect', () => process.exit())
  process.send(await work(JSON.parse(process.argv[2])))
}
