import { createHash } from 'node:crypto'
import { mkdtemp, readdir, readFile, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { Session } from '../node/control/session.ts'
import { LocalMesh } from '../node/mesh/local-mesh.ts'
import { CLIENT_NAME, findMeshMember } from '../node/mesh/members.ts'
import type { Store, WriteResult } from '../protocol/api.ts'
import { TooFewPeersError } from '../protocol/errors.ts'
import type { CommandContext } from './context.ts'
import { formatBytes, formatCode, formatTable } from './ui/format.ts'
import { summarizeSymbol } from './ui/symbol-summary.ts'

const CODE = { k: 2, r: 3, w: 4, n: 5 }
const NAME = 'plans/launch.txt'
const OLD_LINE = 'The launch is on Monday.\n'
const NEW_LINE = 'The launch is on Friday.\n'
const LINE_COUNT = 160_000
const EDIT_OFFSET = (LINE_COUNT / 2) * OLD_LINE.length
const SLEEPER = 'peer5'
const LEAVERS = ['peer1', 'peer2']

export async function runDemo(context: CommandContext): Promise<void> {
  const folder = await mkdtemp(join(tmpdir(), 'rwmesh-demo-'))
  let story: Story | undefined
  let facts: object
  try {
    story = new Story(context, await LocalMesh.openOrCreate(folder, CODE, context.signal))
    facts = await story.tell()
  } finally {
    await story?.end()
    await rm(folder, { recursive: true, force: true, maxRetries: 5 })
  }
  await context.output.result(facts, [
    '',
    'The peers are stopped and their folders removed. For a mesh to keep:',
    '    rwmesh mesh up --dir mesh',
    '    rwmesh put FILE NAME --home mesh/client',
  ])
}

class Story {
  private readonly sessions = new Map<string, Session>()
  private readonly checked: string[] = []
  private chapters = 0

  constructor(
    private readonly context: CommandContext,
    private readonly mesh: LocalMesh,
  ) {}

  async tell(): Promise<object> {
    const { mesh } = this
    const { signal } = this.context
    const content = Buffer.from(OLD_LINE.repeat(LINE_COUNT))

    await this.chapter(`Start five peers and a client, each a process of its own (${formatCode(mesh.code)}).`)
    await this.start(mesh.names)
    const client = this.store(CLIENT_NAME)
    await this.note(`Any ${mesh.code.r} peers can serve a read. Any ${mesh.code.w} can take a write.`)

    await this.chapter(`Store ${NAME}: ${formatBytes(content.length)} of "${OLD_LINE.trim()}"`)
    const created = await client.put(NAME, content, { signal })
    await this.showWrite(created)

    await this.chapter(`Look at what ${SLEEPER} holds.`)
    const before = await this.symbolOfSleeper()
    await this.note(`${before.firstBytes}… (${formatBytes(before.symbolBytes)})`)
    await this.check(
      before.entropyBitsPerByte > 7.99,
      `it looks like noise: ${before.entropyBitsPerByte.toFixed(4)} of 8 bits per byte`,
    )

    await this.chapter(`Stop ${SLEEPER}, and change one line to "${NEW_LINE.trim()}"`)
    await mesh.stop([SLEEPER])
    const readable = await holdsAny(mesh.home(SLEEPER).root, [OLD_LINE.trim(), NAME])
    await this.check(!readable, `neither the text nor its name is in any file of ${SLEEPER}`)
    const edited = await client.patch(NAME, NEW_LINE, { offset: EDIT_OFFSET, signal })
    content.write(NEW_LINE, EDIT_OFFSET)
    await this.showWrite(edited)
    const isSmall = edited.peersWritten.length === mesh.code.w && edited.bytesSent < created.bytesSent / 4
    await this.check(isSmall, `${mesh.code.w} peers took a delta, ${formatBytes(edited.bytesSent)} in all`)

    await this.chapter(`Bring ${SLEEPER} back, and stop ${LEAVERS.join(' and ')}.`)
    await this.start([SLEEPER])
    await mesh.stop(LEAVERS)
    const refusal = await client.put('another.txt', 'hello', { signal }).catch((error) => error)
    signal.throwIfAborted()
    await this.check(refusal instanceof TooFewPeersError, `a write is refused: ${refusal.message}`)

    await this.chapter(
      `Read through ${SLEEPER}, which missed the edit. The read needs all three that are left.`,
    )
    const download = await this.store(SLEEPER).get(NAME, { signal, strict: true })
    const read = Buffer.from(await download.bytes())
    const around = read.toString('utf8', EDIT_OFFSET - OLD_LINE.length, EDIT_OFFSET + 2 * OLD_LINE.length)
    await this.note(...around.trim().split('\n'))
    await this.check(read.equals(content), `every byte is right, at version ${download.version}`)
    const after = await this.symbolOfSleeper()
    await this.check(
      after.sha256 === before.sha256,
      `the symbol of ${SLEEPER} never changed: there was nothing to catch up on`,
    )

    const sha256 = createHash('sha256').update(read).digest('hex')
    const lastRead = { through: SLEEPER, away: LEAVERS, version: download.version, size: read.length, sha256 }
    return {
      code: mesh.code,
      put: created,
      symbol: before,
      patch: edited,
      get: lastRead,
      checked: this.checked,
    }
  }

  async end(): Promise<void> {
    await this.mesh.stop(this.mesh.names)
    await Promise.all([...this.sessions.values()].map((session) => session.close()))
  }

  private async start(names: string[]): Promise<void> {
    // Not kept: the nodes go with this process, even if it is killed.
    const sessions = await this.mesh.start(names, { keep: false, signal: this.context.signal })
    for (const [name, session] of sessions) this.sessions.set(name, session)
  }

  private store(name: string): Store {
    return findMeshMember(this.sessions, name).store
  }

  private async symbolOfSleeper() {
    return summarizeSymbol(await this.store(SLEEPER).inspect(NAME, { signal: this.context.signal }))
  }

  private chapter(title: string): Promise<void> {
    this.context.signal.throwIfAborted()
    return this.context.output.say(...(this.chapters++ > 0 ? [''] : []), `${this.chapters}. ${title}`)
  }

  private note(...lines: string[]): Promise<void> {
    return this.context.output.say(...lines.map((line) => `   ${line}`))
  }

  private showWrite({ bytesSentTo }: WriteResult): Promise<void> {
    const peers = this.mesh.names.filter((name) => name !== CLIENT_NAME)
    const amount = (bytes?: number) => (bytes ? formatBytes(bytes) : 'nothing')
    return this.note(...formatTable(peers.map((name) => [name, `got ${amount(bytesSentTo[name])}`])))
  }

  private check(holds: boolean, claim: string): Promise<void> {
    if (!holds) throw new Error(`the demo found this to be untrue: ${claim}`)
    this.checked.push(claim)
    return this.note(`checked: ${claim}`)
  }
}

async function holdsAny(folder: string, texts: string[]): Promise<boolean> {
  for (const entry of await readdir(folder, { recursive: true, withFileTypes: true })) {
    const bytes = entry.isFile() ? await readFile(join(entry.parentPath, entry.name)) : undefined
    if (texts.some((text) => bytes?.includes(text))) return true
  }
  return false
}
