import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { openLog } from '../../node/home/log.ts'
import { NotFoundError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'
import { useFolder } from '../cli/support.ts'

const folder = useFolder()

test('the log drops error messages, quoted text and bytes', () => {
  const path = join(folder, 'secrets.log')
  const error = new NotFoundError('no object secret\n    at secret')
  const fields = {
    error,
    peer: 'peer2',
    deep: [{ why: `lost ${quoted('a" secret "b')}`, key: Buffer.from('secret') }],
  }
  openLog(path).warn(fields, `cannot read ${quoted('secret')}`)

  const text = readFileSync(path, 'utf8')
  expect(text).not.toContain('secret')
  expect(JSON.parse(text)).toMatchObject({
    level: 'warn',
    peer: 'peer2',
    error: { type: 'NotFoundError' },
    deep: [{ key: '6 bytes' }],
  })
})

test('the log keeps its newest lines in two bounded files', () => {
  const log = openLog(join(folder, 'busy.log'), 2000)
  for (let line = 0; line < 500; line++) log.info({ line }, 'again')

  const files = readdirSync(folder).filter((name) => name.startsWith('busy'))
  expect(files.sort()).toEqual(['busy.log', 'busy.log.1'])
  for (const name of files) expect(statSync(join(folder, name)).size).toBeLessThanOrEqual(2000)
  expect(readFileSync(join(folder, 'busy.log'), 'utf8')).toContain('"line":499')
})
