export const MAX_MESSAGE_BYTES = 1024 * 1024
export const MAX_CHUNK_BYTES = 1024 * 1024
/** How many chunks of one stream may be sent and not yet taken by its reader. */
export const WINDOW_CHUNKS = 4
export const MAX_STREAMS_PER_CALL = 16
export const MAX_CONNECTIONS = 1024
/** The content of a call that shares its connection with others, and how many such calls do. */
export const MAX_QUICK_BYTES = 64 * 1024
export const MAX_QUICK_CALLS = 256
export const QUICK_IDLE_MS = 200

/** A daemon that is at work on a call says so this often. */
export const HEARTBEAT_MS = 1000
export const MAX_SILENCE_MS = 30_000
export const MAX_GREETING_MS = 10_000
export const MAX_START_MS = 120_000
/** How long a stopping daemon lets calls in flight finish. */
export const DRAIN_MS = 2000
/** How long a daemon has to stop by itself, and again after it is killed. */
export const MAX_STOP_MS = 10_000
export const POLL_MS = 20
