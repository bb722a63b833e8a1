const KIB = 1024
const MIB = 1024 * KIB
const SECOND = 1000

export const STEPS_IN_FLIGHT = 64
/**
 * How many steps of one kind run at once, by the size of their file. Many small ones share messages and flushes. A few
 * large ones fill any link, and each has buffers of its own.
 */
export const PERMITS_BY_SIZE = [
  { maxBytes: 16 * KIB, permits: STEPS_IN_FLIGHT },
  { maxBytes: 128 * KIB, permits: 32 },
  { maxBytes: MIB, permits: 16 },
  { maxBytes: 8 * MIB, permits: 6 },
  { maxBytes: 64 * MIB, permits: 2 },
  { maxBytes: Infinity, permits: 2 },
] as const
export const LARGE_FILE_BYTES = 4 * MIB
/** With less room than this, a disk counts as full, and unfinished downloads are deleted. */
export const FULL_DISK_BYTES = MIB
export const CHUNK_BYTES = MIB
/** Downloads from this size on bypass the page cache. */
export const UNCACHED_BYTES = 32 * MIB
export const MAX_LINK_BYTES = 4096
export const MAX_IGNORE_FILE_BYTES = MIB
/** Of each list in a status. */
export const MAX_LISTED = 100
/** More changes than this, reported and not yet looked at, become one scan. */
export const MAX_NOTICES = 100_000
/** Half of what Linux queues before it drops events. Node does not report such a drop. */
export const MAX_EVENT_BURST = 8192
/** A folder that has lost all its synced files is paused, if they were at least this many... */
export const MIN_MASS_DELETION = 2
/** ...and more than this many for each new file that it has. */
export const LOSSES_PER_NEW_FILE = 10

// Direct exchange

export const MAX_FOLDERS_IN_REPLY = 64
export const MAX_FOLDER_ID_CHARACTERS = 32
/** An answer looks at no more paths than this, however few of them it offers. */
export const MAX_PATHS_PER_PAGE = 8192
/** Of one neighbour. With more, sync asks for the next only when it has taken some. */
export const MAX_OPEN_OFFERS = 50_000
/** After an answer with several offers, the next question waits this long for each, up to the second time. */
export const PAUSE_MS_PER_OFFER = 20
export const MAX_OFFERS_PAUSE_MS = 250
/** Deletions wait for a neighbour to tell all that it has, but no longer than this. */
export const MAX_LISTING_WAIT_MS = 120 * SECOND
/** An offer whose content did not come is passed over for this long, and twice as long each time. */
export const OFFER_REST_MS = SECOND
/** For the feed to show a version that a neighbour has told of, before it is looked up. */
export const CLAIM_WAIT_MS = 2 * SECOND
/** The commit of a file of this size waits while neighbours fetch, and shows how fast the uplink is... */
export const HANDOVER_BYTES = 256 * KIB
/** ...and those of smaller ones wait if there are more than this many. */
export const BURST_EDITS = 16
/** They go once no neighbour has fetched anything for this long, or after the second time at the latest. */
export const GIVE_WAY_MS = 500
export const MAX_GIVE_WAY_MS = 30 * SECOND
/** Takes the place of GIVE_WAY_MS while a colleague still lacks the edit, with more time for a large one. */
export const SPREAD_WAIT_MS = 2 * SECOND
export const SPREAD_BYTES_PER_MS = 32 * KIB
/** A member with a slow uplink leaves the commit to a colleague, unless none fetches anything for this long. */
export const HANDOVER_WAIT_MS = 5 * SECOND
export const SLOW_UPLINK_BYTES_PER_SECOND = 2_500_000
export const SLOW_UPLINK_MEMORY_MS = 3600 * SECOND
/** For the holder whose turn it is to commit an edit, with more time for a large one, and while it commits others. */
export const TURN_WAIT_MS = 20 * SECOND
export const TURN_BYTES_PER_MS = 50
export const MAX_BACKLOG_WAIT_MS = 600 * SECOND

// Waits

/** How long scanning or planning may keep the event loop to itself. */
export const SLICE_MS = 8
/** A file goes up once it has been left alone for this long... */
export const QUIET_MS = 100
/** ...or has kept changing for this long. */
export const MAX_QUIET_WAIT_MS = 10 * SECOND
/** A file that keeps growing goes up this often... */
export const GROWTH_WAIT_MS = 4 * SECOND
/** ...or more seldom if it is large, since every member reads all of it for each version. */
export const GROWTH_BYTES_PER_MS = 16 * KIB
/** A file that has grown by this much unannounced is put off, up to so many times: 1.5 s in all. */
export const COPYING_BYTES = MIB
export const MAX_COPYING_WAITS = 4
/** For a folder to come to rest, before this member repeats a word on its privacy that the store has lost. */
export const PRIVACY_WAIT_MS = 3 * SECOND
/** For a status to make sure that nothing has changed. */
export const STATUS_WAIT_MS = 10 * SECOND
/** A wall clock that leaps ahead by more than this shows that the machine has slept. */
export const MIN_SLEEP_MS = 5 * SECOND
/** A file that vanished or was emptied may be half of a save, of a rename or of a mass deletion. */
export const LOSS_WAIT_MS = SECOND
export const MAX_LOSS_WAIT_MS = 60 * SECOND
/** For the feed to show the other half of a rename. */
export const RENAME_WAIT_MS = 300
export const FEED_WAIT_MS = 30 * SECOND
/** For the feed to name an object that this member wrote, before it is looked up. */
export const UNBOUND_WAIT_MS = SECOND
/** Lets news gather, so that a burst of changes takes few requests. */
export const FEED_PAUSE_MS = 20
export const BUSY_FEED_PAUSE_MS = 150
/** For the steps under way to stop, before a pause is reported all the same. */
export const PAUSE_WAIT_MS = 5 * SECOND
export const MIN_RETRY_MS = 100
export const MAX_RETRY_MS = 60 * SECOND
/** Between checks of whether the peers, or a paused folder, are back. */
export const PROBE_MS = 2 * SECOND
/** Until files that were replaced, or hashed just after a change, are read again. */
export const REVIEW_MS = 3 * SECOND
export const MAX_REVIEW_WAIT_MS = 30 * SECOND
export const RESCAN_MS = 600 * SECOND
/** Between walks of the directory, while its watcher seems to miss nothing, and while it may. */
export const IDLE_WALK_MS = 30 * SECOND
export const SOON_WALK_MS = 5 * SECOND
/** The share of the time that rescans and walks may take. */
export const RESCAN_DUTY = 0.05
/** The same while there is a watcher that works. */
export const IDLE_WALK_DUTY = 0.005
/** Each rescan reads about this much of the files that look unchanged, chosen at random. */
export const SAMPLE_BYTES = 32 * MIB
/** What opening a file counts as in that sample. */
export const SAMPLE_BYTES_PER_FILE = 32 * 1024
/** How often a single pass goes back to what failed or changed meanwhile. */
export const MAX_PASS_ROUNDS = 6
