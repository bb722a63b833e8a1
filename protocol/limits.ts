const KIB = 1024
const MIB = 1024 * KIB
const SECOND = 1000
const MINUTE = 60 * SECOND
export const DAY_MS = 24 * 60 * MINUTE

// Names and objects

export const MAX_NAME_BYTES = 1024
/** What common file systems hold, so that every object can be written out as a file. */
export const MAX_NAME_PART_BYTES = 255
export const MAX_OBJECT_BYTES = 2 ** 44
/** The zeros in a gap are really written, so a mistyped offset must not fill every disk. */
export const MAX_GAP_BYTES = 1024 * MIB
export const MAX_ATTRIBUTES_BYTES = 2 * KIB
export const MAX_MEMBERS = 1024
export const MAX_OPEN_INVITATIONS = 1024
export const DEFAULT_INVITATION_HOURS = 24
export const MAX_INVITATION_HOURS = 30 * 24

// Messages

export const MAX_FRAME_BYTES = MIB
/** Symbol or delta bytes in one message. */
export const MAX_PAYLOAD_BYTES = 768 * KIB
export const MAX_SEALED_BYTES = 8 * KIB
export const MAX_CONFIGURATION_BYTES = 256 * KIB
export const MAX_PAGE_BYTES = 256 * KIB
export const MAX_PAGE_ENTRIES = 1024
export const MAX_SMALL_READS = 256
/** Few enough for a frame to hold two of the largest records for each. */
export const MAX_BUNDLE_PARTS = 16
export const MAX_BUNDLED_PAYLOAD_BYTES = 16 * KIB
/** Per stream. A sender holds back the rest; a receiver ends a stream that has more. */
export const MAX_REQUESTS_IN_FLIGHT = 128
/** Per stream, requests and their expected responses together. Below libp2p's 4 MiB read buffer. */
export const MAX_BYTES_IN_FLIGHT = 3 * MIB
/** Per peer, sent or waiting to be. */
export const MAX_REQUESTS_OUTSTANDING = 8192

// The scheduler

/** The queueing delay that a node's traffic may cause on its own line, in each direction. */
export const OWN_QUEUE_MS = 70
/** The same on the way to one member. It is larger, so that on a full line the line's window is the one that limits. */
export const MEMBER_QUEUE_MS = 110
export const FIRST_WINDOW_BYTES = 32 * KIB
/** Room for a second piece, so that the link does not idle while the first is answered. */
export const MIN_WINDOW_BYTES = 6 * KIB
export const MAX_WINDOW_BYTES = 64 * MIB
/** A window that has not been used for this long starts afresh. */
export const WINDOW_MEMORY_MS = 30 * SECOND
/** In a smaller piece, the request's overhead would be more than a fifth. */
export const MIN_PIECE_BYTES = 4 * KIB
/** A small object's symbol goes whole up to this many pieces' worth, which spares it a round trip. */
export const UNCUT_PIECES = 2
export const MIN_PAGE_BYTES = 16 * KIB
/** One piece in so many goes to the oldest transfer, however large. */
export const OLDEST_TURN = 8
/** An update counts as small until it has changed this much, whatever the size of its object. */
export const SMALL_CHANGE_BYTES = 256 * KIB
/** The least delay on a path is remembered for one or two of these. */
export const BASE_DELAY_MS = 15 * SECOND
export const DRAIN_EVERY_MS = 10 * SECOND
export const MAX_DRAIN_MS = SECOND
/** After this much silence, what a member owes no longer counts against the line's window. */
export const OVERDUE_MS = SECOND
/** A member lags if its answers queue this many times as long as another's. */
export const LAG_FACTOR = 3
/** A member that lags behind the others for this long is taken to be on a slow line... */
export const MIN_LAGGING_MS = 3 * SECOND
/** ...for this long, unless it keeps up meanwhile. */
export const LAG_MEMORY_MS = 5 * MINUTE
/** A creation that has w peers without it leaves out one whose slow line would take longer than this. */
export const SLOW_PEER_WAIT_MS = 20 * SECOND
/** The longest that a rate limit holds back another member's request. Its watchdog waits STALLED_TICKS. */
export const MAX_HOLD_MS = 15 * SECOND
/** In bytes a second: 64 kbit/s. Under a lower limit, one small write could outlast the wait for a silent peer. */
export const MIN_RATE_LIMIT = 8000

// Interrupted transfers

/** The least time between two checkpoints of an upload, and before its first. */
export const CHECKPOINT_MS = 500
/** The same on a line so fast that the flushes would slow it: one with room for batches of FAST_LINE_BYTES. */
export const FAST_CHECKPOINT_MS = 5 * SECOND
export const FAST_LINE_BYTES = 8 * MIB
/** On one peer. Beyond this, the oldest are dropped. */
export const MAX_INTERRUPTED_UPLOADS = 256
/** An upload waits for one of its peers as long as it has taken so far, up to this. Then it starts again without. */
export const MAX_RESUME_WAIT_MS = 10 * MINUTE
export const RESUME_RETRY_MS = SECOND
/** How long the part of an interrupted transfer is kept for the next try. */
export const KEEP_INTERRUPTED_MS = 7 * DAY_MS

// Sizes in blocks, a block being one peer's column of one stripe

export const BATCH_BLOCKS = 16
/** A batch is smaller where all n symbols together would be more than this. */
export const BATCH_BLOCKS_ALL_PEERS = 80
/** What a transfer keeps under way to each peer before it knows the link's speed: nearly MAX_BYTES_IN_FLIGHT. */
export const BLOCKS_IN_FLIGHT = 80
export const BLOCKS_IN_FLIGHT_ALL_PEERS = 640
/** A read starts with this many, and more for each millisecond of a round trip. More would only wait in memory. */
export const READ_AHEAD_BLOCKS = 32
export const READ_AHEAD_BLOCKS_PER_MS = 3
/** A link that is both fast and long gets up to this many times BLOCKS_IN_FLIGHT, each on a stream of its own. */
export const MAX_BULK_STREAMS = 3
/** Symbols and deltas up to this size are rows, which share a flush. */
export const INLINE_BLOCKS = 2
export const FOLD_BLOCKS = 32
/** An upload is flushed this often, so that its last flush is never a long one. */
export const FLUSH_BLOCKS = 1024
export const CACHED_TREE_NODES = 64

// A peer's resources

export const MAX_OPEN_UPLOADS = 1024
export const MAX_STAGED_PER_OBJECT = 64
export const MAX_UPLOAD_REORDERING = 64
export const MAX_PENDING_FOLDS = 1024
export const MAX_LEASES = 16_384
/** A subscriber that falls further behind than this lists the peer's objects again. */
export const FEED_LENGTH = 65_536
export const ROWS_PER_CLEANUP = 512
/** The same on a full disk, where a change of many rows would find no space for its pages. */
export const ROWS_PER_CLEANUP_WHEN_FULL = 16
/** A full peer answers a deletion after this many clean-ups at most, so a run of deletions cannot outgrow them. */
export const CLEANUPS_PER_DELETION = 32
/** A peer adds up at most so many rows to tell how large its history is. */
export const MAX_MEASURED_ROWS = 32_768
/** A peer with this much room does not count as full, however large an upload it has refused. */
export const MAX_REMEMBERED_SHORTAGE_BYTES = 64 * MIB

// Waits. None of these bears on safety.

export const WATCHDOG_TICK_MS = SECOND
/** Ticks with no answer at all, not even to a ping, after which a peer counts as away. */
export const SILENT_TICKS = 4
/** The same while bulk data is on its way, behind which a ping may have to queue. */
export const SILENT_TICKS_BULK = 10
/** Ticks in which a peer answers nothing but pings, as with a hung disk. */
export const STALLED_TICKS = 20
export const MAX_REQUEST_TICKS = 300
export const MIN_HEDGE_MS = 150
/** A read swaps a peer for a spare one if it takes this many times as long as the others, and this much more. */
export const LAGGARD_FACTOR = 2
export const MIN_LAG_MS = 20
/** How long a creation waits for the peers beyond its quorum. */
export const STRAGGLER_WAIT_MS = 2 * SECOND
export const LEASE_MS = 5 * SECOND
export const LEASE_RENEWAL_MS = 1500
/** A writer whose content has stalled for this long stops renewing its lease, so that other writers can go ahead. */
export const IDLE_WRITER_MS = 15 * SECOND
export const MAX_LEASE_WAIT_MS = 10 * MINUTE
export const MAX_BACKOFF_MS = 200
export const MAX_BALLOTS = 40
export const MAX_WRITE_ATTEMPTS = 50
/** How often a writer tries again to learn its outcome while too few peers answer. */
export const OUTCOME_RETRIES = 2
export const OUTCOME_RETRY_MS = 400
export const MAX_SUBSETS_TRIED = 200_000
/** Rounds of one change of the fleet, each lost to another change. */
export const MAX_AMENDMENT_ROUNDS = 64
export const MAX_REBUILD_PASSES = 4
/** How far before a peer's last sure step the histories of an object are compared. */
export const SPLIT_LOOKBACK_STEPS = 128
export const MAX_MENDING_ROUNDS = 3
export const MAX_MOVE_HOPS = 1000
export const MAX_FEED_WAIT_MS = 30 * SECOND
export const FORGET_KEY_MS = 5 * MINUTE

// Upkeep

export const DEFAULT_HISTORY_DAYS = 30
/** Even with no history, a read that has just begun must find its version. */
export const MIN_HISTORY_MS = 30 * SECOND
/** Even with no history, a writer must be able to ask how its step was decided. */
export const MIN_DECISION_MS = 10 * MINUTE
export const SNAPSHOT_LEASE_MS = 5 * MINUTE
/** A full peer spares a superseded version only while it is really being read. */
export const SNAPSHOT_LEASE_WHEN_FULL_MS = 5 * SECOND
/** An unfinished upload that hears nothing for this long counts as interrupted. */
export const IDLE_UPLOAD_MS = 2 * MINUTE
/** A write that has been staged this long is presumed abandoned, and a coordinator gets its step decided. */
export const VANISHED_WRITER_MS = MINUTE
export const PING_ALL_MS = 5 * SECOND
/** A run of a member counts as live until it has been silent for this many heartbeats. */
export const LIVE_RUN_PINGS = 2.5
/** How long a start waits for doubted peers to be cleared. The clearing then goes on beside other work. */
export const CLEARING_WAIT_MS = 5 * SECOND
export const SWEEP_MS = 30 * SECOND
export const CATCH_UP_MS = 10 * MINUTE
export const DEFAULT_SCRUB_DAYS = 7
/** The share of its time that a scheduled scrub spends at work. */
export const SCRUB_DUTY = 0.1
export const OBJECTS_IN_FLIGHT = 8
export const MAX_BACKGROUND_REPAIRS = 64
