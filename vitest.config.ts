import { defineConfig } from 'vitest/config'

// No test uses TLS, and each of their many processes would spend most of its start on loading certificates.
delete process.env.NODE_EXTRA_CA_CERTS

/** `npm run test:long` runs these, and `npm test` all others. Most of them start many processes. */
const LONG = [
  'chaos/*',
  'cli/{copied-homes,fleet,healing,mesh,node,objects,pasted,resuming,resuming-put,synced-trees}',
  'crash/*',
  'damage/cli',
  'dashboard/{page,server}',
  'fleet/lock',
  'formats/*',
  'full-disk/{cli,store}',
  'limits/config',
  'mesh/cli',
  'network/{announce,namespaces}',
  'package/examples',
  'parcels/{exchange,processes}',
  'platform/unsupported',
  'simulator/simulator',
  'store/{codes,slow-link,traffic}',
  'sync/{cli,content-folders,content-links,direct,engine,odd-folders,privacy,state,windows,without-quorum}',
].map((name) => `test/${name}.test.ts`)

export default defineConfig({
  test: {
    projects: [
      { extends: true, test: { name: 'quick', include: ['test/**/*.test.ts'], exclude: LONG } },
      { extends: true, test: { name: 'long', include: LONG } },
    ],
    // These bound a hang. They are not speed checks: those are in the benchmarks.
    testTimeout: 180_000,
    hookTimeout: 180_000,
    maxWorkers: 2,
  },
})
