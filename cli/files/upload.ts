import type { Content, PutOptions, Store, WriteResult } from '../../protocol/api.ts'
import type { Context } from '../context.ts'
import { formatWrite } from '../ui/format.ts'
import { openInput } from './input.ts'

type Write = (store: Store, content: Content, options: PutOptions) => Promise<WriteResult>

/** Feeds one file to `write`, shows the progress, and prints the result. */
export async function upload(context: Context, path: string, write: Write): Promise<void> {
  const { output, signal } = context
  const { content, size, close } = await openInput(path, signal)
  const isTyped = path === '-' && process.stdin.isTTY
  await context
    .withStore(async (store) => {
      // A bar would overwrite what the user is typing.
      const result = await (isTyped
        ? write(store, content, { signal, size })
        : output.progress('storing', (show) =>
            write(store, content, {
              signal,
              size,
              onProgress: (progress) => show({ totalBytes: size, ...progress }),
            }),
          ))
      await output.result(result, [formatWrite(result)])
    })
    .finally(close)
}
