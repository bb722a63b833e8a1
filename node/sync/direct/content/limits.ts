const KIB = 1024
const MIB = 1024 * KIB
const SECOND = 1000

// Requests

export const MAX_READS = 256
/** How much of its files one request may make a holder read. */
export const MAX_SUMMED_BYTES = 4 * MIB
export const MIN_SLICE_BYTES = 512
/** Each has one file open. */
export const MAX_SERVED_AT_ONCE = 16
/** A holder whose disk hangs refuses after this long, before the asker's watchdog would cut the whole link. */
export const SERVE_WAIT_MS = 10 * SECOND
/** For a file's block hashes to be computed, before the asker is told to come back. */
export const HASHING_WAIT_MS = 2 * SECOND
export const MAX_HASHED_AT_ONCE = 16
export const CACHED_HASH_BYTES = 8 * MIB

// Downloads

/** What a download holds in memory, or has asked for. It fills all the bulk streams to one member. */
export const MAX_READ_AHEAD_BYTES = 9 * MIB
/** It asks for this much, and more for each millisecond of a round trip. More would only wait in memory. */
export const NEAR_READ_AHEAD_BYTES = 1.25 * MIB
export const READ_AHEAD_BYTES_PER_MS = 128 * KIB
/** On a long link a piece is a small part of the window, and it takes this many to fill it. */
export const READ_AHEAD_PIECES = 32
/** While so many requests for small files are unanswered, further reads gather until they fill a piece. */
export const SHARED_REQUESTS = 2
export const MAX_OPEN_SOURCES = 4
/** How many different blocks that occur again later in a content are kept in memory. */
export const MAX_REPEATED_BLOCKS = 256
/** A holder that has given wrong bytes for one content this often is not asked for it... */
export const MAX_WRONG_ANSWERS = 3
/** ...for this long. */
export const DISTRUST_MS = 600 * SECOND

// Rates, in bytes a second

/** From this rate on, a holder serves all readers at once. It is also assumed of a holder that has not been timed. */
export const FAST_RATE = 12_500_000
/** A rate counts as known after so many bytes, or so much time. */
export const MIN_TIMED_BYTES = 256 * KIB
export const MIN_TIMED_MS = 400
/** Older answers fade from a rate with this time constant. */
export const RATE_SPAN_MS = 2 * SECOND
export const RATE_MEMORY_MS = 60 * SECOND
/** A holder that was passed over, though it was about as fast as the present one, is timed again after this long. */
export const RETIME_MS = 4 * SECOND
/** One rate must be this many times another to count as much faster. */
export const MUCH_FASTER = 3

// Turns

/** A reader that needs this much of a content waits for its turn. */
export const MIN_TURN_BYTES = 128 * KIB
/** A turn outlasts its last read by this much, so that the others hear the new holder's offer first. */
export const GRACE_MS = 3 * SECOND
/** After a rest, the first reader has the uplink to itself for this long, or until it has its first content. */
export const HEAD_START_MS = 3 * SECOND
/** A reader keeps a turn for this long while it fetches only other contents. */
export const IDLE_TURN_MS = 30 * SECOND
/** A turn that will end sooner than this is not worth taking over. */
export const SHORT_TURN_MS = 3 * SECOND
/** A reader that needs less than this share of what the one with the turn needs takes it over. */
export const AHEAD_SHARE = 0.9
export const MAX_TURNS = 1024
/** A waiting reader asks again after this long at first, and ever more seldom. It looks for new holders this often. */
export const MIN_POLL_MS = 100
export const MAX_POLL_MS = SECOND
/** A reader that has waited this long times the holder... */
export const SAMPLE_AFTER_MS = SECOND
/** ...by reading out of turn for this long. */
export const SAMPLE_MS = 500
export const MAX_TURN_WAIT_MS = 600 * SECOND

// The search for bytes that are already here. Its cost is counted in bytes read.

/** The search may read this much for each second that the missing bytes would take to come: a quarter of the time. */
export const SEARCH_BYTES_PER_SECOND = 48 * MIB
/** The bounds of that, for each missing byte. */
export const MIN_SEARCH_RATIO = 0.5
export const MAX_SEARCH_RATIO = 128
/** The earlier version of a file may always be searched this far. */
export const MIN_LIKE_BUDGET_BYTES = 4 * MIB
/** All searches of other files share an allowance, which refills at this rate: about an eighth of a core. */
export const ALLOWANCE_BYTES = 256 * MIB
export const ALLOWANCE_BYTES_PER_MS = 24 * KIB
/** With less missing, the earlier version is not searched... */
export const MIN_LIKE_SEARCH_BYTES = 8 * KIB
/** ...and with less than this, no other file. */
export const MIN_WIDE_SEARCH_BYTES = 32 * KIB
/** Files that together could give only a smaller share of what is missing are not worth the holder's sums. */
export const MIN_SEARCHED_SHARE = 1 / 16
/** On a fast link the share is larger, up to half: the holder may sum this much for each second that could be saved. */
export const SUMMING_BYTES_PER_SECOND = 75_000_000
export const MAX_SLICES = 2 ** 19
/** What listing a file, and opening one, count as. */
export const LISTING_COST_BYTES = 128
export const OPENING_COST_BYTES = 8 * KIB
