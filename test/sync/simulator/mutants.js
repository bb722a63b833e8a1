/** Each breaks one rule of sync: a built file under node/sync/, text in it, and what replaces the text. */
export const MUTANTS = {
  'a commit is on condition of a version': [
    'run/committer.js',
    '{ ifLatest: stored?.version ?? 0, attributes, size',
    '{ attributes, size',
  ],
  'a deletion is on condition of a version': [
    'run/committer.js',
    '{ ifLatest: stored?.version ?? 0, attributes, signal }',
    '{ attributes, signal }',
  ],
  'the loser of a conflict is kept': [
    'plan/planner.js',
    'isConflict = isEdited || hasLost(trees, path)',
    'isConflict = false',
  ],
  'a held edit that loses is kept': [
    'plan/precedence.js',
    "return needsCopy(mine, other) ? 'yield' : 'take'",
    "return 'take'",
  ],
  'a change beats a deletion': ['plan/planner.js', 'if (!isEdited && !hasLost(trees, path))', 'if (synced)'],
  'a held edit beats a deletion': [
    'plan/precedence.js',
    'return a.entry !== undefined',
    'return a.entry === undefined',
  ],
  'the edit in the store wins': [
    'plan/precedence.js',
    'return a.version !== undefined;',
    'return idOf(a) < idOf(b);',
  ],
  'all members pick the same winner': ['plan/precedence.js', 'return idOf(a) < idOf(b)', 'return true'],
  'an edit has seen the one that it builds on': [
    'plan/edits.js',
    'seen: union(id, before?.seen),\n',
    'seen: union(id),',
  ],
  "a copy's name depends on the loser alone": [
    'plan/conflict-copies.js',
    '{ author, version: count',
    '{ author: trees.author, version: count',
  ],
  "a copy's id follows from the loser's": [
    'plan/conflict-copies.js',
    'this.editOf(path, loser, trees',
    'this.editOf(path, { ...loser, writer: trees.replica.writer, touches: undefined }, trees',
  ],
  'an edit beats a touch': ['plan/precedence.js', 'if (isTouchA !== isTouchB)', 'if (false)'],
  'a deletion is committed though the store never had the file': [
    'plan/commit-planner.js',
    'if (!edit.entry) {',
    'if (!edit.entry) { if (!stored?.entry) { this.unstored.delete(path); return undefined }',
  ],
  'the old name of a rename waits for the new one': ['plan/replica.js', 'if (!to ||', 'if (true ||'],
  'a download that was overtaken is not placed': [
    'run/transfers.js',
    'if (!trees.replica.isStillWanted(path, remote))',
    'if (false)',
  ],
  "the winner takes on the loser's vector": [
    'plan/replica.js',
    '{ seen: held.seen, losers: lost }',
    '{ seen: {}, losers: lost }',
  ],
  'a plain write has seen the version before it': ['plan/attributes.js', 'mark?.seen, past,', 'mark?.seen,'],
  'a member knows its own edit in the store': [
    'plan/attributes.js',
    'return id && seen && fits',
    'return false && seen && fits',
  ],
  "an edit is committed under its author's name": [
    'run/committer.js',
    'attributesOf(name, written, stored)',
    '{ ...attributesOf(name, written, stored), author: trees.author }',
  ],
  'only a member that has an edit is said to': [
    'plan/replica.js',
    'isSame ? [...others, name] : others',
    '[...others, name, ...this.trees.author === "p0" ? ["p1"] : ["p0"]]',
  ],
  'a member tells its neighbours of news': ['sharing.js', 'direct.noteNews();', ''],
  'a displaced file is read again': [
    'local/local-changes.js',
    '(hash === displaces || hash === places?.hash)',
    'true',
  ],
  'an edit is saved before it commits': ['run/committer.js', 'await ledger.save();', ''],
  'an edit is saved before it is offered': ['sharing.js', 'await ledger.save();', ';'],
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
  'a commit waits for deletions above and below it': [
    'plan/commit-planner.js',
    'if (on !== undefined)',
    'if (false)',
  ],
}
