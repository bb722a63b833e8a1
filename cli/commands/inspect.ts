import { normalizeName } from '../../protocol/names.ts'
import type { Verb } from '../context.ts'
import { UsageError } from '../errors.ts'
import { downloadToTarget } from '../files/target.ts'
import { nameToRead } from '../object-names.ts'
import { formatBytes, formatTable } from '../ui/format.ts'
import { summarizeSymbol } from '../ui/symbol-summary.ts'

export const inspect: Verb = (program, context) => {
  program
    .command('inspect')
    .description('show the symbol that this peer holds of an object')
    .argument('<name>', 'the object')
    .option('--raw', 'write the symbol itself to standard output')
    .action(async (typedName: string, { raw }: { raw?: true }) => {
      const { output, signal } = context
      const name = normalizeName(await nameToRead(context, typedName))
      if (raw && process.stdout.isTTY) {
        throw new UsageError('--raw writes binary data; send it to a file or a pipe, or leave --raw out')
      }
      await context.withStore(async (store) => {
        const symbol = await store.inspect(name, { signal })
        if (raw) return void (await downloadToTarget('-', async () => symbol, signal))
        const summary = await output.progress('reading', (onProgress) => summarizeSymbol(symbol, onProgress))
        const rows = [
          ['object', `${summary.name}, version ${summary.version}`],
          ['peer', `${summary.peer}, slot ${summary.slot}`],
          ['symbol', `${summary.symbolBytes} bytes (${formatBytes(summary.symbolBytes)})`],
          ['starts', summary.firstBytes],
          ['entropy', `${summary.entropyBitsPerByte.toFixed(3)} bits per byte; noise nears 8`],
          ['sha256', summary.sha256],
        ]
        await output.result(summary, formatTable(rows))
      })
    })
}
