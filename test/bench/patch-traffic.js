// Counts the TCP bytes of a 4 KiB patch inside one stripe of a large object, on the default code.
import { randomBytes, randomInt } from 'node:crypto'
import { createTestMesh } from '../../dist/node/testing.js'
import { tcpBytesOf } from '../store/sockets.js'

const KIB = 1024
const SIZE_MIB = 1024
const TARGET_KIB = 480

const mesh = await createTestMesh()
try {
  const chunk = randomBytes(KIB * KIB)
  await mesh.client.put('large', async function* () {
    for (let count = 0; count < SIZE_MIB; count++) yield chunk
  })
  const moved = []
  for (let count = 0; count < 51; count++) {
    const offset = randomInt((SIZE_MIB * KIB) / 4) * 4 * KIB
    moved.push((await tcpBytesOf(() => mesh.client.patch('large', randomBytes(4 * KIB), { offset }))) / KIB)
  }
  moved.sort((a, b) => a - b)
  for (const [label, kib] of [
    ['median', moved[25]],
    ['largest', moved[50]],
  ]) {
    console.log(
      `${label} of 51 patches: ${kib.toFixed(0)} KiB, ${(kib / TARGET_KIB).toFixed(2)} of the ${TARGET_KIB} KiB allowed`,
    )
  }
  process.exitCode = moved[50] <= TARGET_KIB ? 0 : 1
} finally {
  await mesh.close()
}
