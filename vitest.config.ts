import { defineConfig } from 'vitest/config'

// No test uses TLS, and each of their many processes would spend most of its start on loading certificates.
delete process.env.NODE_EXTRA_CA_CERTS

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // These bound a hang. They are not speed checks: those are in the benchmarks.
    testTimeout: 180_000,
    hookTimeout: 180_000,
    maxWorkers: 2,
  },
})
