import { Counter, collectDefaultMetrics, Gauge, Registry } from 'prom-client'
import type { DirectionStatus, StoreStatus, Survey } from '../../protocol/api.ts'
import type { FolderStatus } from '../api/sync.ts'
import { neighboursOf } from '../monitoring/exchange.ts'
import { HttpError, type Listener, listenOnLoopback, send } from '../monitoring/http-server.ts'
import type { Observed } from '../monitoring/observed.ts'
import { SurveyCache } from '../monitoring/survey-cache.ts'

const PATH = '/metrics'
const MAX_SURVEY_AGE_MS = 600_000

// Made once for the process, because prom-client's collectors cannot be stopped.
const processMetrics = new Registry()
collectDefaultMetrics({ register: processMetrics })

export async function serveMetrics({ store, sync, log }: Observed, port: number): Promise<Listener> {
  const closing = new AbortController()
  const surveys = new SurveyCache(store, MAX_SURVEY_AGE_MS, closing.signal)
  const listener = await listenOnLoopback(port, log, closing, async ({ url, response, signal }) => {
    if (url.pathname !== PATH) throw new HttpError(404, `the metrics are at ${PATH}`)
    const [status, folders] = await Promise.all([
      store.status({ signal }),
      sync.status({ signal, isPolled: true }),
    ])
    const registry = Registry.merge([measure(status, folders, surveys.latest(status)), processMetrics])
    send(response, registry.contentType, await registry.metrics())
  })
  return { ...listener, url: listener.url + PATH }
}

/** Only numbers and fixed words go in: a peer is known by its slot, and folders are summed. */
function measure(status: StoreStatus, folders: FolderStatus[], survey: Survey | undefined): Registry {
  const registry = new Registry()
  const named = (name: string, help: string) => ({ name: `rwmesh_${name}`, help, registers: [registry] })
  const gauge = (name: string, help: string, value: number | boolean | undefined) => {
    if (value !== undefined) new Gauge(named(name, help)).set(Number(value))
  }
  const gauges = (name: string, help: string, label: string, values: object) => {
    const metric = new Gauge({ ...named(name, help), labelNames: [label] })
    for (const [key, value] of Object.entries(values))
      if (value !== undefined) metric.labels(key).set(Number(value))
  }
  const bySlot = (flag: 'reachable' | 'rebuilding' | 'full') =>
    Object.fromEntries(status.peers.map((peer) => [peer.slot, peer[flag] === true]))
  const total = (
    count: 'waitingUploads' | 'sharedUploads' | 'waitingDownloads' | 'conflictCount' | 'skippedCount',
  ) => folders.reduce((sum, folder) => sum + (folder[count] ?? 0), 0)
  const { traffic, transfers, lastScrub } = status
  const byDirection = (of: (direction: DirectionStatus) => number | undefined) =>
    transfers ? { upload: of(transfers.upload), download: of(transfers.download) } : {}

  gauge('can_read', 'Whether this node can read.', status.canRead)
  gauge('can_write', 'Whether this node can write.', status.canWrite)
  gauges('margin_peers', 'Peers that may leave; below 0, that must come back.', 'operation', status.margin)
  gauge('missing_peers', 'Peers that must join before a new store takes writes.', status.missing)
  gauges('peer_up', 'Whether the peer answers.', 'slot', bySlot('reachable'))
  gauges('peer_rebuilding', 'Whether the peer waits to be rebuilt.', 'slot', bySlot('rebuilding'))
  gauges('peer_full', "Whether the peer's disk takes no more content.", 'slot', bySlot('full'))
  gauges('code', 'The parameters of the code.', 'parameter', status.code)
  gauge('epoch', 'The number of the configuration.', status.epoch)
  gauge('reshaping', 'Whether a reshape is under way.', status.reshaping !== undefined)
  new Counter(named('sent_bytes_total', 'Protocol bytes sent.')).inc(traffic.bytesSent)
  new Counter(named('received_bytes_total', 'Protocol bytes received.')).inc(traffic.bytesReceived)
  const limits = byDirection(({ limit }) => limit)
  gauges('limit_bytes_per_second', 'The rate limit, if there is one.', 'direction', limits)
  const remaining = byDirection(({ progress }) =>
    Math.max(0, (progress?.totalBytes ?? 0) - (progress?.doneBytes ?? 0)),
  )
  gauges(
    'transfer_remaining_bytes',
    "Content that this node's writes and reads have yet to move.",
    'direction',
    remaining,
  )

  gauge('objects', 'Current objects.', survey?.objects)
  gauge('content_bytes', 'The size of the current objects.', survey?.bytes)
  gauge('secret_bytes', 'Content that has the unconditional secrecy.', survey?.secretBytes)
  gauge('unswitched_bytes', 'Content that a reshape has yet to switch.', survey?.unswitchedBytes)
  const scrubbedAt = lastScrub && Date.parse(lastScrub.finished) / 1000
  gauge('last_scrub_timestamp_seconds', "When this node's last scrub ended.", scrubbedAt)
  gauge('last_scrub_healthy', 'Whether that scrub left no damage.', lastScrub?.report.healthy)

  gauge('sync_folders', 'Synced folders.', folders.length)
  const behind = folders.filter(({ state }) => state !== 'up to date')
  gauge('sync_folders_behind', 'Those that are not up to date.', behind.length)
  gauges('sync_waiting_files', 'Files that wait to be synced.', 'direction', {
    upload: total('waitingUploads'),
    download: total('waitingDownloads'),
  })
  const unshared = total('waitingUploads') - total('sharedUploads')
  gauge(
    'sync_unshared_files',
    'Changes that neither the store nor another member is known to have.',
    unshared,
  )
  gauge(
    'sync_neighbours',
    'Members with which a folder exchanges changes directly.',
    neighboursOf(folders).length,
  )
  gauge('sync_conflicts', 'Conflict copies.', total('conflictCount'))
  gauge('sync_skipped_files', 'Files that cannot be synced.', total('skippedCount'))
  return registry
}
