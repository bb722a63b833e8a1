import { execFile } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, test } from 'vitest'

const folder = join(import.meta.dirname, '../../examples')

// Each example asserts what it shows, so a wrong result is a failed process.
test.each(readdirSync(folder).filter((name) => name.endsWith('.js')))('examples/%s runs', async (name) => {
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [join(folder, name)], {
    timeout: 150_000,
  })
  expect(stderr).toBe('')
  expect(stdout).not.toBe('')
})
