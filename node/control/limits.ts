export const MAX_MESSAGE_BYTES = 1024 * 1024
export const MAX_CHUNK_BYTES = 1024 * 1024
/** Content up to this size goes in the frame of its call or result, since a stream would cost more than storing it. */
export const MAX_INLINE_BYTES = 64 * 1024
/** How many chunks of one stream may be sent and not yet taken by its reader. */
export const WINDOW_CHUNKS = 4
export const MAX_STREAMS_PER_CALL = 16
export const MAX_CALLS_PER_CHANNEL = 1024
export const MAX_CONNECTIONS = 1024

/** A daemon tells each client this often that it is alive. */
export const CONTROL_HEARTBEAT_MS = 1000
export const MAX_SILENCE_MS = 30_000
export const MAX_GREETING_MS = 10_000
export const MAX_START_MS = 120_000
/** How long a stopping daemon lets calls in flight finish. */
export const DRAIN_MS = 2000
/** How long a daemon has to stop by itself, and again after it is killed. */
export const MAX_STOP_MS = 10_000
export const POLL_MS = 20
