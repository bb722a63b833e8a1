import type { Actions } from '../actions.ts'

export type Result<Name extends keyof Actions> = Awaited<ReturnType<Actions[Name]>>

interface Upload {
  content: Blob
  signal?: AbortSignal
  onProgress?: (sentBytes: number) => void
}

const token = new URLSearchParams(location.search).get('token')

/** Asks the node. Unlike `fetch`, XMLHttpRequest reports the progress of an upload. */
export function ask<Name extends keyof Actions>(
  action: Name,
  parameters: Record<string, string | number | boolean> = {},
  upload?: Upload,
): Promise<Result<Name>> {
  const query = new URLSearchParams(Object.entries(parameters).map(([key, value]) => [key, String(value)]))
  const request = new XMLHttpRequest()
  request.open('POST', `/api/${action}?${query}`)
  request.setRequestHeader('Authorization', `Bearer ${token}`)
  request.upload.onprogress = ({ loaded }) => upload?.onProgress?.(loaded)
  return new Promise((resolve, reject) => {
    const fail = (message: string) => reject(new Error(message))
    const cancel = () => request.abort()
    request.onload = () =>
      request.status === 200 ? resolve(JSON.parse(request.response)) : fail(request.response.trim())
    request.onerror = () => fail(`${upload ? 'the file cannot be read, or ' : ''}the node does not answer`)
    request.onabort = () => fail('cancelled; a file is stored whole or not at all')
    request.onloadend = () => upload?.signal?.removeEventListener('abort', cancel)
    upload?.signal?.throwIfAborted()
    upload?.signal?.addEventListener('abort', cancel)
    request.send(upload?.content)
  })
}
