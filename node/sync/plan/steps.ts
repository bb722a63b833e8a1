import type { Local, Remote, Synced } from './entries.ts'

type NoteEdit = { do: 'noteEdit'; local: Local; executable: boolean }

/** The next thing to do at one path. Once it is done, the path is planned again. */
export type Step =
  // Nothing, until something changes at or under `on`. The user is told of a skip.
  | { do: 'wait'; on: string }
  | { do: 'skip'; reason: string; on?: string }
  // Finding out
  | { do: 'hashLocal'; local: Local }
  | { do: 'hashRemote'; remote: Remote; like?: string }
  | { do: 'record'; synced: Synced | undefined }
  // Making an edit of a user's change. That needs no other member: see commit-planner.ts for the way to the store
  | NoteEdit
  | { do: 'notePrivacy'; from: string; note: NoteEdit }
  | { do: 'noteDeletion' }
  | { do: 'noteRename'; from: string; remote: Remote; synced: Synced }
  | { do: 'dropFolderEntry' }
  | { do: 'abandonEdit' }
  // Renaming an object that this member has no file of
  | { do: 'setRemoteAside'; remote: Remote }
  // Changing the directory
  | { do: 'download'; remote: Remote; executable: boolean; isConflict: boolean; like?: string }
  | { do: 'adopt'; local: Local; remote: Remote; executable: boolean }
  | { do: 'makeFolder'; remote: Remote }
  | { do: 'removeLocal'; local: Local }
  | { do: 'moveLocal'; from: string; synced: Synced; remote: Remote }
  | { do: 'setLocalAside' }
  | { do: 'setPrivacy'; local: Local }
