import { ROLES } from '../../protocol/configuration.ts'
import { InvalidInputError, NotFoundError } from '../../protocol/errors.ts'
import { normalizeFolder, normalizeName, quoted } from '../../protocol/names.ts'
import { LocalMesh } from '../mesh/local-mesh.ts'
import type { HttpContext } from '../monitoring/http-server.ts'
import type { Observed } from '../monitoring/observed.ts'
import { parseCount, parseVersion } from '../units/numbers.ts'
import type { Downloads } from './downloads.ts'
import { folderPage } from './folder-page.ts'
import { Observer } from './overview.ts'

export type Actions = Awaited<ReturnType<typeof createActions>>

/** What the page can ask for. Arguments come in the query, and results go back as JSON. */
export async function createActions(node: Observed, downloads: Downloads, closing: AbortSignal) {
  const { store, home } = node
  const mesh = await LocalMesh.around(home)
  const observer = new Observer(node, mesh, closing)

  const otherMember = (url: URL) => {
    const name = text(url, 'name')
    if (!mesh) throw new InvalidInputError('only the members of a local mesh can be stopped and started')
    if (mesh.home(name).root !== home.root) return { mesh, names: [name] }
    throw new InvalidInputError(`${name} serves this page; stop it with "rwmesh stop"`)
  }

  return {
    overview: () => observer.overview(),
    list: ({ url, signal }: HttpContext) =>
      folderPage(store, normalizeFolder(text(url, 'folder')), number(url, 'page') ?? 0, signal),
    /** 0 if the name is free. */
    version: ({ url, signal }: HttpContext) =>
      store.stat(objectName(url), { signal }).then(
        ({ version }) => version,
        (error) => (error instanceof NotFoundError ? 0 : Promise.reject(error)),
      ),
    upload: ({ url, request, signal }: HttpContext) =>
      // The connection must outlive a write that fails, to carry the error.
      store.put(objectName(url), request.iterator({ destroyOnReturn: false }), {
        ifVersion: number(url, 'ifVersion'),
        signal,
      }),
    download: ({ url, signal }: HttpContext) =>
      downloads.offer(objectName(url), number(url, 'version'), signal),
    history: ({ url, signal }: HttpContext) => store.history(objectName(url), { signal }),
    restore: ({ url, signal }: HttpContext) =>
      store.restore(objectName(url), {
        version: number(url, 'version'),
        ifVersion: number(url, 'ifVersion'),
        signal,
      }),
    scrub: ({ url }: HttpContext) => observer.startScrub(text(url, 'repair') === 'true'),
    invite({ url, signal }: HttpContext) {
      const role = ROLES.find((known) => known === text(url, 'role'))
      if (!role) throw new InvalidInputError(`the role must be one of ${ROLES.join(', ')}`)
      return store.invite({ role, signal })
    },
    stop({ url }: HttpContext) {
      const { mesh, names } = otherMember(url)
      return mesh.stop(names)
    },
    async start({ url }: HttpContext) {
      const { mesh, names } = otherMember(url)
      for (const session of (await mesh.start(names, { keep: true })).values()) await session.close()
    },
  }
}

function text(url: URL, key: string): string {
  return url.searchParams.get(key) ?? ''
}

function objectName(url: URL): string {
  return normalizeName(text(url, 'name'))
}

function number(url: URL, key: string): number | undefined {
  const typed = url.searchParams.get(key)
  if (typed === null) return undefined
  try {
    return key === 'page' ? parseCount(typed) : parseVersion(typed)
  } catch {
    throw new InvalidInputError(`${key} must be a whole number, not ${quoted(typed)}`)
  }
}
