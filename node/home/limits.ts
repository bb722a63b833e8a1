import type { OperationOptions, RateLimits } from '../../protocol/api.ts'
import { Locks } from '../../protocol/support/locks.ts'
import { checkLimits } from '../../protocol/traffic/rate-limit.ts'
import { finiteOrAbsent } from '../units/rates.ts'
import type { Home } from './layout.ts'
import { readSettings, type Settings, writeSettings } from './settings.ts'

/** Rate limits as JSON can carry them: null lifts a limit, and one that is left out stays as it is. */
export interface LimitsChange {
  uploadLimit?: number | null
  downloadLimit?: number | null
}

export interface LimitsApi {
  /** Saves the limits in the home's settings, and applies them at once. */
  setLimits(change: LimitsChange, options: OperationOptions): Promise<void>
}

/** A running node holds the home's lock, so it is the one to write the settings. */
export function serveLimits(home: Home, apply: (limits: RateLimits) => void): LimitsApi {
  const turns = new Locks()
  return {
    setLimits: (change) =>
      turns.run(home.settingsFile, async () => {
        const settings = withLimits(await readSettings(home), change)
        await writeSettings(home, settings)
        apply(limitsIn(settings))
      }),
  }
}

export function withLimits(settings: Settings, change: LimitsChange): Settings {
  const { uploadLimit = settings.uploadLimit, downloadLimit = settings.downloadLimit } = change
  const limits = limitsIn({ uploadLimit, downloadLimit })
  checkLimits(limits)
  return {
    ...settings,
    uploadLimit: finiteOrAbsent(limits.uploadLimit),
    downloadLimit: finiteOrAbsent(limits.downloadLimit),
  }
}

export function limitsIn({ uploadLimit, downloadLimit }: LimitsChange): Required<RateLimits> {
  return { uploadLimit: uploadLimit ?? Infinity, downloadLimit: downloadLimit ?? Infinity }
}
