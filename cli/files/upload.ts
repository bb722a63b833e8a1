import type { Content, PutOptions, Store, WriteResult } from '../../protocol/api.ts'
import type { CommandContext } from '../context.ts'
import { formatWrite } from '../ui/format.ts'
import type { ProgressListener } from '../ui/progress.ts'
import { openInput } from './input.ts'

type Write = (store: Store, content: Content, options: PutOptions) => Promise<WriteResult>

/** Feeds one file to `write`, shows the progress, and prints the result. */
export async function upload(context: CommandContext, path: string, write: Write): Promise<void> {
  const { output, signal } = context
  const { content, size, close } = await openInput(path, signal)
  const isTyped = path === '-' && process.stdin.isTTY
  const send = (store: Store, show: ProgressListener) =>
    write(store, content, { signal, size, onProgress: (progress) => show({ totalBytes: size, ...progress }) })
  await context
    .withStore(async (store) => {
      const result = await output.progress('storing', (show) => send(store, show), isTyped)
      await output.result(result, [formatWrite(result)])
    })
    .finally(close)
}
