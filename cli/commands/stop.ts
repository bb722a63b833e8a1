import { stopDaemon } from '../../node/control/stop.ts'
import { readSettings } from '../../node/home/settings.ts'
import type { Verb } from '../context.ts'

export const stop: Verb = (program, context) => {
  program
    .command('stop')
    .description("stop this home's node")
    .action(async () => {
      const { home, output } = context
      const wasRunning = await stopDaemon(home)
      // A mistyped --home must not pass for a node that is stopped.
      if (!wasRunning) await readSettings(home)
      const line = `the node of ${home.root} ${wasRunning ? 'has stopped' : 'was not running'}`
      await output.result({ home: home.root, wasRunning }, [line])
    })
}
