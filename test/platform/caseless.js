// Runs the sync tests with their folders on exFAT, which ignores case and has no links, modes or names such as a:b.
// Usage: npm run test:caseless -- [files and options for vitest]
import { spawnSync } from 'node:child_process'
import * as fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { giveUp, requireTools, run } from './tools.js'

const DISK_BYTES = 2 ** 31

requireTools({ 'mkfs.exfat': 'exfatprogs', 'mount.exfat-fuse': 'exfat-fuse', losetup: 'mount' })
if (process.getuid() !== 0) giveUp('this check mounts a disk, so it needs root')

const scratch = fs.mkdtempSync(join(fs.realpathSync(tmpdir()), 'rwmesh-caseless-'))
const [image, disk] = [join(scratch, 'image'), join(scratch, 'disk')]
const undo = [() => fs.rmSync(scratch, { recursive: true })]
// The tests get Ctrl-C too. This process stays to unmount the disk.
process.on('SIGINT', () => {})
try {
  fs.mkdirSync(disk)
  fs.writeFileSync(image, '')
  fs.truncateSync(image, DISK_BYTES)
  run('mkfs.exfat', [image])
  const device = run('losetup', ['--find', '--show', image])
  undo.push(() => run('losetup', ['--detach', device]))
  run('mount.exfat-fuse', [device, disk])
  undo.push(() => run('umount', ['--lazy', disk]))

  // Large files are slow by way of FUSE.
  const vitest = [
    'vitest',
    'run',
    '--testTimeout=600000',
    ...(process.argv.length > 2 ? process.argv.slice(2) : testsOnDisk()),
  ]
  const env = { ...process.env, RWMESH_TEST_EXFAT: disk }
  process.exitCode = spawnSync('npx', vitest, { env, stdio: 'inherit' }).status ?? 1
} finally {
  for (const step of undo.reverse()) step()
}

/** The others plan or simulate, and touch no folder. */
function testsOnDisk() {
  const paths = fs.readdirSync('test/sync').map((name) => `test/sync/${name}`)
  return paths.filter(
    (path) => path.endsWith('.test.ts') && fs.readFileSync(path, 'utf8').includes('useTeams('),
  )
}
