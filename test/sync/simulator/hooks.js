// Module hooks: they give the built files under node/ the twins, and can break one rule as its file is loaded.
let [sources, mutant] = []

export function initialize(data) {
  ;({ sources, mutant } = data)
}

export function resolve(specifier, context, next) {
  if (context.parentURL?.endsWith('/sync/state/seal.js') && specifier.endsWith('/cipher.js'))
    return next(new URL('twin-cipher.js', import.meta.url).href, context)
  const source = context.parentURL?.includes('/dist/node/') && sources[specifier]
  return source
    ? { url: `data:text/javascript,${encodeURIComponent(source)}`, shortCircuit: true }
    : next(specifier, context)
}

export async function load(url, context, next) {
  const loaded = await next(url, context)
  // The twins are those of Linux, whatever system runs them.
  if (url.endsWith('/dist/node/platform/system.js'))
    return { ...loaded, source: String(loaded.source).replace('process.platform', "'linux'") }
  const [file, text, replacement] = mutant ?? []
  if (!url.endsWith(`/dist/node/sync/${file}`)) return loaded
  const parts = String(loaded.source).split(text)
  if (parts.length !== 2) throw new Error(`${file} does not have exactly one ${JSON.stringify(text)}`)
  return { ...loaded, source: parts.join(replacement) }
}
