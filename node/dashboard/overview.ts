import type { Progress, StoreStatus, Survey } from '../../protocol/api.ts'
import type { LocalMesh } from '../mesh/local-mesh.ts'
import { reassurance } from '../monitoring/exchange.ts'
import type { Observed } from '../monitoring/observed.ts'
import { type Answers, answersTo } from '../monitoring/summary.ts'
import { SurveyCache } from '../monitoring/survey-cache.ts'
import { cardOf, type FolderCard } from './folder-card.ts'
import { type FeedState, RecentChanges } from './recent-changes.ts'

const MAX_SURVEY_AGE_MS = 30_000

/** All that the page shows, but for the listing. */
export interface Overview {
  status: StoreStatus
  answers: Answers
  survey?: Survey
  surveyProblem?: string
  folders: FolderCard[]
  /** Set while folders sync though the store takes no writes. */
  reassurance?: string
  catalog: FeedState
  /** Of a scrub that was started from the page. */
  scrub: { progress?: Progress; problem?: string }
  /** On a local mesh: the other members, and whether their processes run. */
  processes?: { name: string; running: boolean }[]
}

export class Observer {
  readonly #surveys: SurveyCache
  readonly #changes: RecentChanges
  #scrub: Overview['scrub'] = {}
  #collecting: Promise<Overview> | undefined

  constructor(
    private readonly node: Observed,
    private readonly mesh: LocalMesh | undefined,
    private readonly signal: AbortSignal,
  ) {
    this.#surveys = new SurveyCache(node.store, MAX_SURVEY_AGE_MS, signal)
    this.#changes = new RecentChanges(node.store, signal)
  }

  /** Pages that ask at the same time share one answer. */
  overview(): Promise<Overview> {
    this.#collecting ??= this.#collect().finally(() => {
      this.#collecting = undefined
    })
    return this.#collecting
  }

  /** A scrub may take hours, so it goes on if the page is closed. */
  startScrub(repair: boolean): void {
    if (this.#scrub.progress) return
    const onProgress = (progress: Progress) => {
      this.#scrub = { progress }
    }
    const end = (problem?: string) => {
      this.#scrub = { problem }
    }
    onProgress({ doneBytes: 0 })
    this.node.store.scrub({ repair, onProgress, signal: this.signal }).then(
      () => end(),
      (error) => end(error.message),
    )
  }

  async #collect(): Promise<Overview> {
    const { store, sync } = this.node
    const { signal } = this
    const scrub = this.#scrub
    const [status, folders, processes] = await Promise.all([
      store.status({ signal }),
      sync.status({ signal, isPolled: true }),
      this.mesh?.processes(),
    ])
    const catalog = this.#changes.watch(status.canRead)
    const survey = this.#surveys.latest(status, catalog.revision)
    return {
      status,
      answers: answersTo(status, survey),
      survey,
      surveyProblem: this.#surveys.problem,
      folders: folders.map(cardOf),
      reassurance: reassurance(status.canWrite, folders),
      catalog,
      scrub,
      processes: processes?.filter(({ name }) => name !== status.self),
    }
  }
}
