export const MAX_NAME_BYTES = 1024
/** What common file systems hold, so that every object can be written out as a file. */
export const MAX_NAME_PART_BYTES = 255
