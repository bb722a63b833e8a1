// Loopback proxies that delay and throttle. Takes { name: { port, delayMs, bytesPerMs } }, and gives { name: port }.
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { runAsChild } from './child.js'

await runAsChild(async (routes) => {
  const ports = {}
  for (const [name, route] of Object.entries(routes)) {
    const server = createServer({ noDelay: true }, (near) => {
      const far = connect({ host: '127.0.0.1', port: route.port, noDelay: true })
      forward(near, far, route)
      forward(far, near, route)
    })
    await once(server.listen(0, '127.0.0.1'), 'listening')
    ports[name] = server.address().port
  }
  return ports
})

/** The queue needs no bound of its own: the protocol limits what is unanswered. */
function forward(from, to, { delayMs = 0, bytesPerMs = Infinity }) {
  const queue = []
  let busyUntilMs = 0
  const deliver = () => {
    while (queue[0]?.dueMs <= performance.now()) to.write(queue.shift().piece)
    if (queue.length > 0) setTimeout(deliver, queue[0].dueMs - performance.now())
  }
  from.on('data', (piece) => {
    busyUntilMs = Math.max(busyUntilMs, performance.now()) + piece.length / bytesPerMs
    if (queue.push({ piece, dueMs: busyUntilMs + delayMs }) === 1) deliver()
  })
  for (const event of ['error', 'close']) from.on(event, () => to.destroy())
}
