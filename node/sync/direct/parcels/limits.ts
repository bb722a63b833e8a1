const KIB = 1024
const MIB = 1024 * KIB
const SECOND = 1000
const MINUTE = 60 * SECOND

// Part of a parcel's format

/** A parcel's body is sealed in chunks of this much plaintext. */
export const PARCEL_CHUNK_BYTES = 16 * KIB
/** A larger content comes with its block hashes, and gets a parcel of its own. */
export const SMALL_CONTENT_BYTES = MIB

// Sizes and counts

/** Of one parcel of small contents. */
export const BATCH = { offers: 512, offerBytes: 96 * KIB, contentBytes: 4 * MIB }
/** The sender looks at its edits again after it has left this many parcels. */
export const PARCELS_PER_PLAN = 16
/** How many of the holders in reach should have an edit. */
export const COPIES = 2
/** What a member opens of one holder's parcels. The others wait until these are gone. */
export const MAX_OPENED_HEAD_BYTES = 32 * MIB
export const HEADS_IN_FLIGHT = 8
export const MAX_PIECE_BYTES = 512 * KIB
export const MAX_PIECES_IN_FLIGHT = 16
/** Small contents share chunks, and each chunk should be fetched once. */
export const CACHED_CHUNKS = 256
export const MAX_CARD_FOLDERS = 64
/** Of all folders on a card. Those that come after it is used up are listed without their rules. */
export const MAX_CARD_RULE_BYTES = 32 * KIB

// Waits

/** Between two looks at the members and the folders. A look sends nothing unless something has changed. */
export const LOOK_MS = SECOND
/** The least time between two looks, so that a burst of changes takes few. */
export const MIN_LOOK_PAUSE_MS = 50
/** About the share of the time that going through the edits may take, unless that would need a longer rest than this. */
export const REVIEW_DUTY = 0.1
export const MAX_REVIEW_REST_MS = 5 * SECOND
/** An edit goes into a parcel once it has waited this long for a quorum... */
export const UNSTORED_MS = 3 * SECOND
/** ...or this long, if its author is in reach and should do that itself. */
export const AUTHOR_FIRST_MS = MINUTE
/** The pause between two parcels for one name doubles from the first of these to the second... */
export const MIN_REPEAT_MS = 2 * SECOND
export const MAX_REPEAT_MS = 30 * SECOND
/** ...and is longer for a large file, so that one that keeps changing takes no more than this. */
export const REPEAT_BYTES_PER_MS = 256
/** After a holder has refused or lost a parcel, the pause doubles up to this. */
export const MAX_REFUSED_MS = 10 * MINUTE
/** A folder is closed for a moment while its options change, which must not show on the card. */
export const CARD_QUIET_MS = 500
export const CARD_RETRY_MS = MINUTE
