import type { Overview } from '../overview.ts'
import { showAnswers } from './answers.ts'
import { ask } from './client.ts'
import { byId, draw } from './dom.ts'
import { showFiles } from './files.ts'
import { showPeers } from './peers.ts'
import { showTransfers } from './transfers.ts'
import { showUpkeep } from './upkeep.ts'
import './invite.ts'
import './uploads.ts'

const POLL_MS = 500
const MAX_SILENCE_MS = 20_000

function show(overview: Overview): void {
  showAnswers(overview)
  showPeers(overview)
  showTransfers(overview)
  showUpkeep(overview)
  showFiles(overview)
  byId('main').hidden = false
}

/** Old answers must not pass for current ones. */
function showConnection(problem?: string): void {
  byId('main').inert = problem !== undefined
  if (problem) document.title = 'Not connected · rwmesh'
  draw('connection', problem, () => [
    problem && `Not connected: ${problem}. If it has stopped, "rwmesh ui" gives a new link.`,
  ])
}

// Polling holds no connection open, and a browser allows only six to one server, across all of its tabs.
for (;;) {
  if (!document.hidden) {
    const silence = setTimeout(showConnection, MAX_SILENCE_MS, 'the node does not answer')
    try {
      show(await ask('overview'))
      showConnection()
    } catch (error) {
      showConnection((error as Error).message)
    }
    clearTimeout(silence)
  }
  await new Promise((resolve) => setTimeout(resolve, POLL_MS))
}
