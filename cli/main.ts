#!/usr/bin/env node
// An old Node must get as far as saying that it is too old, so this file keeps to the syntax of Node 12.
import { checkNodeVersion } from '../node/platform/node-version.ts'
import { asksForJson, readManifest } from './invocation.ts'

const args = process.argv.slice(2)
const runCommand = () => import('./run-command.ts')

try {
  checkNodeVersion()
  void runCommand()
} catch (error) {
  answerOnOldNode(error as Error)
}

function answerOnOldNode({ name, message }: Error): void {
  const isJson = asksForJson(args)
  const refuse = () => {
    console.error(isJson ? JSON.stringify({ error: name, message, exitCode: 1 }) : `rwmesh: ${message}`)
    process.exitCode = 1
  }
  if (args[0] === '--version' || args[0] === '-V') {
    const { version } = readManifest()
    console.log(isJson ? JSON.stringify({ version }) : version)
  } else if (
    args[0] === 'help' ||
    (!args.includes('--') && (args.includes('--help') || args.includes('-h')))
  ) {
    runCommand().catch(refuse)
  } else refuse()
}
