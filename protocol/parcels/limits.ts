import { DAY_MS } from '../limits.ts'

const KIB = 1024
const MIB = 1024 * KIB

/** What one holder keeps. Receipts count too. */
export const HELD_PER_SENDER = { bytes: 2048 * MIB, count: 2048 }
export const HELD_IN_ALL = { bytes: 8192 * MIB, count: 16_384 }
export const KEEP_PARCEL_MS = 30 * DAY_MS
/** A holder takes a parcel only if this much room is left beside it, so that the next write does not push it out. */
export const SPARE_ROOM_BYTES = 16 * MIB

/** Of a card, and of the head of a parcel. There is room for a key for each of MAX_MEMBERS. */
export const MAX_ENVELOPE_BYTES = 256 * KIB
/** Pieces of one upload that have overtaken an earlier one. */
export const MAX_PIECES_AHEAD = 128
