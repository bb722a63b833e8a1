// Small real file systems. They are mounted in a namespace of their own, so they go when the test's process does.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { appendFileSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { onTestFinished } from 'vitest'

export const MIB = 2 ** 20
/** `FULL_DISK_MIB=300` makes the disks larger, and `FULL_DISK_TYPE=ext4`, as root, puts them on loop devices. */
export const DISK_MIB = Number(process.env.FULL_DISK_MIB ?? 8)
const IS_EXT4 = process.env.FULL_DISK_TYPE === 'ext4'
const UNSHARE = process.getuid?.() === 0 ? ['--mount'] : ['--user', '--map-root-user', '--mount']

export const obstacle =
  spawnSync('unshare', [...UNSHARE, 'mount', '-t', 'tmpfs', 'tmpfs', tmpdir()]).status === 0
    ? undefined
    : 'this needs Linux, and the right to make a mount namespace'

/** Returns a folder in which each of `names` is a disk. Call it first, so that the disks outlast what uses them. */
export async function mountDisks(names: string[], { mib = DISK_MIB, inodes = 2000 } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'rwm-'))
  const mount = (name: string) =>
    IS_EXT4
      ? `truncate -s ${mib}M ${name}.img; mkfs.ext4 -q -m 0 -b 4096 -N ${inodes} ${name}.img; mount -o loop ${name}.img ${name}; rmdir ${name}/lost+found`
      : `mount -t tmpfs -o size=${mib}m,nr_inodes=${inodes} tmpfs ${name}`
  const script = [...names.map((name) => `mkdir ${name}; ${mount(name)}; chmod 700 ${name}`), 'echo', 'cat']
  const holder = spawn('unshare', [...UNSHARE, 'sh', '-ec', script.join('\n')], {
    cwd: folder,
    stdio: ['pipe', 'pipe', 'inherit'],
  })
  const ended = once(holder, 'exit')
  onTestFinished(async () => {
    holder.stdin.end()
    await ended
    rmSync(folder, { recursive: true })
  })
  const failed = ended.then(() => Promise.reject(new Error('the disks were not mounted')))
  await Promise.race([once(createInterface(holder.stdout), 'line'), failed])
  return `/proc/${holder.pid}/root${folder}`
}

/** Takes the last byte, or the last inode, as another program might. Returns the function that gives all of it back. */
export function fill(disk: string, what: 'bytes' | 'inodes' = 'bytes') {
  const folder = join(disk, 'other')
  untilFull(() => mkdirSync(folder, { recursive: true }), 1)
  if (what === 'inodes') {
    let count = readdirSync(folder).length
    untilFull(() => writeFileSync(join(folder, `empty-${count++}`), ''))
  } else {
    for (const size of [MIB, 4096, 1])
      untilFull(() => appendFileSync(join(folder, 'big'), Buffer.alloc(size)))
  }
  return () => rmSync(folder, { recursive: true })
}

function untilFull(step: () => void, most = Infinity) {
  try {
    for (let count = 0; count < most; count++) step()
  } catch (error) {
    if (error.code !== 'ENOSPC') throw error
  }
}
