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
  'a download of a private file is private': [
    'local/modes.js',
    'return isPrivate ? mode & ~OTHERS : mode',
    'return mode',
  ],
  'a private folder is private from the start': ['local/modes.js', 'isPrivate ? 0o700 : 0o777', '0o777'],
  'a change of mode alone is sent': [
    'plan/planner.js',
    'if (!trees.privacy.isUnsent(path, local.kind))',
    'if (true)',
  ],
  'a version without a count opens nothing': [
    'plan/privacy.js',
    'Math.max(stored, noted.count)',
    '(stored || noted.count + (noted.isPrivate ? 1 : 0))',
  ],
  'a disk without modes keeps the counts': [
    'plan/privacy.js',
    'return Math.max(stored, this.#inheritedCountOf(path, kind))',
    'return stored + (stored % 2)',
  ],
  'a file that grew is read twice': ['local/local-reader.js', 'if (this.#hasGrown &&', 'if (false &&'],
  'a file that is saved anew is not cut short': [
    'local/local-reader.js',
    '!this.#ends?.equals(this.#readEnds())',
    '!this.#ends',
  ],
  'a status looks for changes': ['fresh-status.js', 'rescans.wantWalk();', ''],
  'a watched folder is walked too': [
    'local/rescan-scheduler.js',
    'this.#walkBy(nowMs, limits.IDLE_WALK_MS, limits.IDLE_WALK_DUTY);',
    '',
  ],
  'a repository is left alone': ['plan/repositories.js', 'if (this.paths.size === 0)', 'if (true)'],
  'a link in the place of a folder is no deletion': ['local/stand-ins.js', "kind === 'link' ||", ''],
  'a disk that is away is no deletion': ['local/stand-ins.js', 'return wasMount ?', 'return false ?'],
  'a write waits for those above and below it': [
    'run/dispatcher.js',
    'if (nested !== undefined)',
    'if (false)',
  ],
}
