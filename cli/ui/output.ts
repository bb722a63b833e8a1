import { packError } from '../../node/packed-errors.ts'
import { printable, quoted } from '../../protocol/names.ts'
import { explainFileError } from '../errors.ts'
import { type ProgressListener, withProgressBar } from './progress.ts'

/** Everything that a command prints. All text is escaped here, since much of it comes from users. */
export class Output {
  constructor(readonly json: boolean) {}

  /** The command's one result: `value` for a script, or `lines` for a person. */
  result(value: unknown, lines: string[]): Promise<void> {
    return this.json ? writeStdout(jsonLine(value)) : this.say(...lines)
  }

  /** Lines for a person, which --json leaves out. */
  async say(...lines: string[]): Promise<void> {
    if (!this.json && lines.length > 0) await writeStdout(textLines(lines))
  }

  warn(message: string): void {
    process.stderr.write(
      this.json ? jsonLine({ warning: message }) : textLines([`rwmesh: warning: ${message}`]),
    )
  }

  warnIfUnsettled(objects: { unsettled: boolean }[]): void {
    if (!objects.some(({ unsettled }) => unsettled)) return
    this.warn('unsettled: a newer write may have taken effect, and too few peers are there to find out')
  }

  /** Call once the download has been read. */
  warnIfDamaged({ name, damagedPeers }: { name: string; damagedPeers: string[] }): void {
    if (damagedPeers.length === 0) return
    this.warn(`${quoted(name)} was read around a bad symbol on ${damagedPeers.join(', ')}`)
  }

  /** `details` go before the message, for a person. A script finds the same in the error's fields. */
  error(error: unknown, exitCode: number, details: string[] = []): void {
    const { name, message, ...fields } = packError(error)
    process.stderr.write(
      this.json
        ? jsonLine({ error: name, message, exitCode, ...fields })
        : textLines([...details, message].map((line) => `rwmesh: ${line}`)),
    )
  }

  /** Shows the progress of `work` on a terminal, unless content goes through the terminal too and would be garbled. */
  progress<T>(
    label: string,
    work: (onProgress: ProgressListener) => Promise<T>,
    isTerminalInUse = false,
  ): Promise<T> {
    const isWatched = process.stderr.isTTY && process.env.TERM !== 'dumb' && !this.json && !isTerminalInUse
    return isWatched ? withProgressBar(label, work) : work(() => {})
  }
}

/** Resolves once the system has taken the data, so a slow reader slows the writer. */
export function writeStdout(data: string | Uint8Array): Promise<void> {
  return new Promise((resolve, reject) => {
    process.stdout.write(data, (error) => (error ? reject(explainFileError(error, 'write', '-')) : resolve()))
  })
}

/** `printable` writes JSON's own escapes, so the value is unchanged. */
function jsonLine(value: unknown): string {
  return textLines([JSON.stringify(value)])
}

function textLines(lines: string[]): string {
  return lines.map((line) => `${printable(line)}\n`).join('')
}
