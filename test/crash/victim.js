// Runs the script, prints a line for each acknowledged operation, and dies just before one write step.
import { writeSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { SCRIPT } from './script.js'
import { openSolo } from './solo.js'

const [directory, fatalStep] = process.argv.slice(2)
let steps = 0
let previous = Promise.resolve()

function wrapDisk(disk) {
  const step =
    (name) =>
    (...args) => {
      // One at a time, so that the kill falls exactly between two.
      const result = previous.then(async () => {
        if (++steps < Number(fatalStep)) return disk[name](...args)
        const [file, position, chunks] = args
        if (name === 'write') await disk.write(file, position, [Buffer.concat(chunks).subarray(0, 5)])
        writeSync(1, `killed before ${name}\n`)
        process.kill(process.pid, 'SIGKILL')
      })
      previous = result.catch(() => {})
      return result
    }
  const names = ['commit', 'write', 'truncate', 'flush', 'remove']
  return { ...disk, ...Object.fromEntries(names.map((name) => [name, step(name)])) }
}

const { store, disk, close } = await openSolo(directory, { wrapDisk })
for (const { run } of SCRIPT) {
  await run(store)
  writeSync(1, 'acknowledged\n')
  while (disk.keys('folding/', 'folding/', 1).length > 0) await setTimeout(1)
}
await close()
