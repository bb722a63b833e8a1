import { HomeInUseError } from '../../node/daemon/errors.ts'
import type { Home } from '../../node/home/layout.ts'
import { readSettings, type Settings, writeSettings } from '../../node/home/settings.ts'
import { DEFAULT_HISTORY_DAYS, DEFAULT_SCRUB_DAYS } from '../../protocol/limits.ts'
import { wholeNumber } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { formatCount, formatTable } from '../format.ts'

export const config: Verb = (program, context) => {
  program
    .command('config')
    .description("show this member's settings, or change them while its node is stopped")
    .option('--history-days <days>', 'keep superseded and deleted versions this long', wholeNumber)
    .option('--scrub-days <days>', 'scrub this often; 0 means never', wholeNumber)
    .action(async (options: Pick<Settings, 'historyDays' | 'scrubDays'>) => {
      const { home, output } = context
      let settings = await readSettings(home)
      if ((options.historyDays ?? options.scrubDays) !== undefined) settings = await change(home, options)
      const { historyDays = DEFAULT_HISTORY_DAYS, scrubDays = DEFAULT_SCRUB_DAYS, listen } = settings
      const rows = [
        ['listen', listen],
        ['history', formatCount(historyDays, 'day')],
        ['scrub', scrubDays === 0 ? 'never' : `every ${formatCount(scrubDays, 'day')}`],
      ]
      await output.result({ listen, historyDays, scrubDays }, formatTable(rows))
    })
}

async function change(home: Home, { historyDays, scrubDays }: Partial<Settings>): Promise<Settings> {
  const { tryLock } = await import('../../node/lock.ts')
  const unlock = tryLock(home.lockFile)
  if (!unlock) throw new HomeInUseError(`a node is running in ${home.root}; end it with "rwmesh stop" first`)
  try {
    const old = await readSettings(home)
    const settings = {
      ...old,
      historyDays: historyDays ?? old.historyDays,
      scrubDays: scrubDays ?? old.scrubDays,
    }
    await writeSettings(home, settings)
    return settings
  } finally {
    unlock()
  }
}
