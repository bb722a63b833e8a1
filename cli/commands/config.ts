import { ifRunningOrStopped } from '../../node/control/running-or-stopped.ts'
import { HomeInUseError } from '../../node/errors.ts'
import type { Home } from '../../node/home/layout.ts'
import { withLimits } from '../../node/home/limits.ts'
import { readSettings, writeSettings } from '../../node/home/settings.ts'
import type { RateLimits } from '../../protocol/api.ts'
import { DEFAULT_HISTORY_DAYS, DEFAULT_SCRUB_DAYS } from '../../protocol/limits.ts'
import { bytesPerSecond, daysBetween, listenOption, wholeDays } from '../arguments.ts'
import type { Verb } from '../context.ts'
import { formatCount, formatLimit, formatTable } from '../ui/format.ts'

interface ConfigOptions extends RateLimits {
  historyDays?: number
  scrubDays?: number
  restore?: true
}

const SETTINGS = ['uploadLimit', 'downloadLimit', 'historyDays', 'scrubDays'] as const

export const config: Verb = (program, context) => {
  program
    .command('config')
    .description("show or change this member's settings")
    .option('--upload-limit <rate>', 'send no faster than this, such as 500k, 5mbit or none', bytesPerSecond)
    .option('--download-limit <rate>', 'receive no faster than this', bytesPerSecond)
    .option('--history-days <days>', 'keep superseded and deleted versions this long', wholeDays)
    .option('--scrub-days <days>', 'scrub this often; 0 means never', daysBetween)
    .option('--restore', 'replace a damaged settings.json with the last settings that worked')
    .addHelpText('after', '\nA running node takes new limits at once. To change the days, stop it first.')
    .action(async (options: ConfigOptions) => {
      const { home, output, signal } = context
      if (options.restore) {
        const { restoreSettings } = await import('../../node/daemon/mend-home.ts')
        const isFromCopy = await restoreSettings(home, listenOption().defaultValue)
        if (!isFromCopy) output.warn('no earlier settings are kept, so these are the defaults')
      }
      if (SETTINGS.some((name) => options[name] !== undefined)) await change(home, options, signal)
      const settings = await readSettings(home)
      const { historyDays = DEFAULT_HISTORY_DAYS, scrubDays = DEFAULT_SCRUB_DAYS, listen } = settings
      const { uploadLimit = null, downloadLimit = null } = settings
      const rows = [
        ['listen', listen],
        ['history', formatCount(historyDays, 'day')],
        ['scrub', scrubDays === 0 ? 'never' : `every ${formatCount(scrubDays, 'day')}`],
        ['upload limit', uploadLimit === null ? 'none' : formatLimit(uploadLimit)],
        ['download limit', downloadLimit === null ? 'none' : formatLimit(downloadLimit)],
      ]
      await output.result({ listen, historyDays, scrubDays, uploadLimit, downloadLimit }, formatTable(rows))
    })
}

async function change(home: Home, options: ConfigOptions, signal: AbortSignal): Promise<void> {
  const { historyDays, scrubDays } = options
  const nullIfLifted = (limit?: number) => (limit === Infinity ? null : limit)
  const limits = {
    uploadLimit: nullIfLifted(options.uploadLimit),
    downloadLimit: nullIfLifted(options.downloadLimit),
  }
  // No lock file is made in a folder that is not a home.
  await readSettings(home)
  await ifRunningOrStopped(
    home,
    {
      async running(parts) {
        if ((historyDays ?? scrubDays) !== undefined)
          throw new HomeInUseError(`a node is running in ${home.root}; end it with "rwmesh stop" first`)
        await parts.limits.setLimits(limits, { signal })
      },
      async stopped() {
        const old = await readSettings(home)
        const days = { historyDays: historyDays ?? old.historyDays, scrubDays: scrubDays ?? old.scrubDays }
        await writeSettings(home, withLimits({ ...old, ...days }, limits))
      },
    },
    signal,
  )
}
