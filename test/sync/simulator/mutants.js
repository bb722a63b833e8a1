/** Each breaks one rule of sync: a built file under node/sync/, text in it, and what replaces the text. */
export const MUTANTS = {
  'an upload is on condition of a version': [
    'run/transfers.js',
    '{ ifVersion, attributes, size',
    '{ attributes, size',
  ],
  'a deletion is on condition of a version': [
    'run/executor.js',
    '{ ifVersion: remote.version, signal }',
    '{ signal }',
  ],
  'the loser of a conflict is kept': ['plan/planner.js', 'isConflict: isEdited', 'isConflict: false'],
  'an edit beats a deletion': [
    'plan/planner.js',
    'if (!isEdited && !synced?.isLeaving)',
    'if (synced && !synced.isLeaving)',
  ],
  'a displaced file is read again': [
    'local/local-changes.js',
    '(hash === displaces || hash === places?.hash)',
    'true',
  ],
  'an upload is noted before it commits': [
    'run/transfers.js',
    'trees.setSent(path, { local: hashed.local, origin: { token } });',
    '',
  ],
  'synced entries outlast a restart': ['state/persist-trees.js', "ledger.set('synced', path, synced);", ''],
  'a new folder is scanned': ['local/scanner.js', "if (entry?.kind === 'folder')", 'if (false)'],
  'a write waits for those above and below it': [
    'run/dispatcher.js',
    'if (nested !== undefined)',
    'if (false)',
  ],
}
