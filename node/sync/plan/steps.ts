import type { Local, Remote, Sent, Synced } from './entries.ts'

type Upload = { do: 'upload'; local: Local; ifVersion: number; executable: boolean }

/** The next thing to do at one path. Once it is done, the path is planned again. */
export type Step =
  // Nothing, until something changes at or under `on`. The user is told of a skip.
  | { do: 'wait'; on: string }
  | { do: 'skip'; reason: string; on?: string }
  // Finding out
  | { do: 'hashLocal'; local: Local }
  | { do: 'hashRemote'; remote: Remote }
  | { do: 'trace'; sent: Sent }
  | { do: 'record'; synced: Synced | undefined }
  // Changing the store, always on condition of a version
  | Upload
  | { do: 'sendPrivacy'; from: string; upload: Upload }
  | { do: 'removeRemote'; remote: Remote }
  | { do: 'removeFolderObject'; remote: Remote }
  | { do: 'moveRemote'; from: string; remote: Remote; synced: Synced }
  | { do: 'setRemoteAside'; remote: Remote; author: string }
  // Changing the directory
  | { do: 'download'; remote: Remote; executable: boolean; isConflict: boolean; like?: string }
  | { do: 'adopt'; local: Local; remote: Remote; executable: boolean }
  | { do: 'makeFolder'; remote: Remote }
  | { do: 'removeLocal'; local: Local }
  | { do: 'moveLocal'; from: string; synced: Synced }
  | { do: 'setLocalAside' }
  | { do: 'setPrivacy'; local: Local }
