// Wine 8 cannot grow a file's memory map as Windows does. So the real LMDB gets a file that is large from the start,
// and maps it in pieces. run.js puts this file where rwmesh finds it before the real package.
const { copyFileSync, statSync, truncateSync } = require('node:fs')
const lmdb = require('../../../lmdb')

const FILE_BYTES = 64 * 2 ** 20

exports.open = (options) => {
  if (!statSync(options.path, { throwIfNoEntry: false })?.size) {
    copyFileSync(`${__dirname}/empty.mdb`, options.path)
    truncateSync(options.path, FILE_BYTES)
  }
  return lmdb.open({ ...options, mapSize: FILE_BYTES, remapChunks: true })
}
