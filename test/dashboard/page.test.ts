import { randomBytes } from 'node:crypto'
import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest'
import { eventually, isPosix, useMesh } from '../cli/support.ts'
import { act, CHROMIUM, launchBrowser } from './support.ts'

const MARKUP_NAME = `<img src=x onerror="document.title='run'"> &amp; #1?%20.html`

describe.runIf(CHROMIUM)('the dashboard in Chromium', () => {
  const { ask, run, path, mesh, home } = useMesh()
  const complaints = []
  let url
  let browser
  let page

  const press = (name: string, within = page) =>
    within.getByRole('button', { name, exact: true }).first().click()
  const shows = (selector: string, text: string | RegExp) =>
    page.locator(selector, { hasText: text }).first().waitFor()
  const store = async (name: string, body: string) =>
    expect((await act(url, 'upload', { name }, { body })).ok).toBe(true)
  const stored = async (name: string) => (await run(['get', name])).bytes
  const choose = async (name: string, buffer: Buffer) => {
    const [chooser] = await Promise.all([page.waitForEvent('filechooser'), press('Upload')])
    writeFileSync(path(name), buffer)
    await chooser.setFiles(path(name))
  }
  const fetched = async (button: string) => {
    const [download] = await Promise.all([page.waitForEvent('download'), press(button)])
    return {
      name: download.suggestedFilename(),
      bytes: readFileSync(await download.path()),
      url: download.url(),
    }
  }

  beforeAll(async () => {
    ;[{ url }, browser] = await Promise.all([ask(['ui']), launchBrowser()])
    page = await browser.newPage()
    page.setDefaultTimeout(60_000)
    page.on('pageerror', (error) => complaints.push(error.message))
    page.on(
      'console',
      (message) => /Content Security|Trusted/.test(message.text()) && complaints.push(message.text()),
    )
    page.on(
      'request',
      (request) => request.url().startsWith(new URL(url).origin) || complaints.push(request.url()),
    )
    await page.goto(url)
  })
  afterEach(() => expect(complaints.splice(0)).toEqual([]))
  afterAll(() => browser?.close())

  test('it says at once whether one can read and write, and how many peers may leave', async () => {
    await shows('h1', /^You can read and write$/)
    await shows('[aria-label="Can I read?"]', 'Yes 2 more peers may leave')
    await shows('[aria-label="Can I write?"]', 'Yes 1 more peer may leave')
    await shows('#listing', 'Nothing here yet')
  })

  test('a file goes up and comes down whole, and the download does not carry the token', async () => {
    const content = randomBytes(5_000_000)
    await choose("Zoë's 計画 (1).bin", content)
    const download = await fetched("Download Zoë's 計画 (1).bin")
    expect(download.name).toBe("Zoë's 計画 (1).bin")
    expect(download.bytes.equals(content)).toBe(true)
    expect(download.url).not.toContain(new URL(url).searchParams.get('token'))
    await shows('#secrecy', '100% is unconditionally secret from any one peer')
  })

  test('a name like markup stays text, and content like markup is saved, not shown', async () => {
    const content = '<script>document.title = "run"</script>'
    await store(`${MARKUP_NAME}/${MARKUP_NAME}`, content)
    await page.getByRole('link', { name: `${MARKUP_NAME}/`, exact: true }).click()
    await shows('#path', MARKUP_NAME)
    expect(String((await fetched(`Download ${MARKUP_NAME}/${MARKUP_NAME}`)).bytes)).toBe(content)
    expect(await page.locator('main img').count()).toBe(0)
    expect(await page.title()).toMatch(/rwmesh$/)
    await expect(page.evaluate("document.body.innerHTML = '<b>'")).rejects.toThrow(/TrustedHTML/)
    await eventually(() => expect(complaints.splice(0)).not.toEqual([]))
    await page.goBack()
  })

  test('an upload replaces a file only when told to', async () => {
    await store('notes.txt', 'first')
    page.once('dialog', (dialog) => dialog.dismiss())
    await Promise.all([page.waitForEvent('dialog'), choose('notes.txt', Buffer.from('unwanted'))])
    page.once('dialog', (dialog) => dialog.accept())
    await choose('notes.txt', Buffer.from('second'))
    await shows('#notices', 'Stored notes.txt as version 2')
  })

  test('history and restore work by keyboard, and a live update keeps the focus', async () => {
    const tabTo = async (label: string) => {
      const focused = () => page.evaluate(() => document.activeElement.ariaLabel)
      for (let presses = 0; presses < 100 && (await focused()) !== label; presses++)
        await page.keyboard.press('Tab')
      expect(await focused()).toBe(label)
    }
    await tabTo('History notes.txt')
    await store('a newcomer', '')
    await shows('#listing', 'a newcomer')
    await page.keyboard.press('Enter')
    await shows('#versions', '2 (current)')
    await tabTo('Restore version 1')
    await page.keyboard.press('Enter')
    await shows('#versions', '3 (current)')
    expect(String(await stored('notes.txt'))).toBe('first')
    expect(String((await fetched('Download version 2')).bytes)).toBe('second')
  })

  test('a restore does not replace a version that its user has not seen', async () => {
    await store('notes.txt', 'from someone else')
    await press('Restore version 2')
    await shows('#history-notice.bad', 'version 4')
    await shows('#versions', '4 (current)')
    await page.keyboard.press('Escape')
  })

  test('a deleted file leaves the list, and can be brought back', async () => {
    await ask(['rm', 'notes.txt'])
    await page.locator('#listing tr', { hasText: 'notes.txt' }).waitFor({ state: 'detached' })
    await shows('#recent tr', /notes\.txt\s*gone/)
    await press('Find a deleted file')
    await page.keyboard.type('notes.txt\n')
    await press('Restore version 4')
    await shows('#listing', 'notes.txt')
    await press('Close')
  })

  test('a long listing is paged', async () => {
    await Promise.all(Array.from({ length: 52 }, (_, index) => store(`many/${index + 1}`, '')))
    await page.getByRole('link', { name: 'many/' }).click()
    await shows('.pages', 'Page 1 of 2 · 52 names')
    expect(await page.locator('#listing tbody tr').count()).toBe(50)
    await press('Next page')
    await shows('.pages', 'Page 2 of 2')
    expect(await page.locator('#listing bdi').allTextContents()).toEqual(['51', '52'])
    await page.getByRole('link', { name: 'All files' }).click()
  })

  test('it shows a synced folder, a scrub and an invitation', async () => {
    mkdirSync(path('work', 'empty'), { recursive: true })
    writeFileSync(path('work', 'plan.txt'), 'synced')
    await ask(['sync', 'add', path('work'), '--prefix', 'work'])
    await press('Scrub now')
    await press('Invite')
    await shows('#scrub', 'No damage')
    await shows('#sync', /work\s*up to date/)
    await page.getByRole('link', { name: 'work/' }).click()
    await shows('#listing tr', /empty\/.*0 files/)
    await page.goBack()
    expect(await page.locator('#invitation textarea').inputValue()).toMatch(
      /^rwmesh join \S{40,} --name NAME$/,
    )
  })

  test('it shows the limit, and how far a slow upload has come', async () => {
    await ask(['config', '--upload-limit', '500KiB'])
    // Written in place on a busy machine, it could count as a growing file, and go up in parts.
    writeFileSync(path('film.mp4'), randomBytes(16 * 2 ** 20))
    renameSync(path('film.mp4'), path('work', 'film.mp4'))
    await shows('#transfers', /Upload .*\/s, limit 500 KiB\/s\s*1 file: .* of 16 MiB, .* left/)
    await shows('#sync', /Sending: .* of 16 MiB/)
    await ask(['config', '--upload-limit', 'none'])
    await shows('#sync', /work\s*up to date/)
  })

  test('with too few peers, it says who has each change, and names stay text', async () => {
    for (const name of ['mine', 'theirs']) mkdirSync(path(name))
    await ask(['sync', 'add', path('mine'), '--prefix', 'shared'])
    await ask(['sync', 'add', path('theirs'), '--prefix', 'shared', '--home', home('peer1')])
    await mesh('stop', 'peer4', 'peer5')
    const name = isPosix ? MARKUP_NAME : '&amp;'
    writeFileSync(path('theirs', name), 'from a colleague')
    writeFileSync(path('mine', 'mine.txt'), 'from here')
    await shows('#reassurance', 'Folder sync goes on directly with peer1')
    await page.locator('#sync summary', { hasText: '2 to send (already with another member)' }).click()
    await shows('#sync li', `${name}: peer1's change`)
    await shows('#sync li', 'mine.txt: also with peer1')
    expect(await page.locator('main img').count()).toBe(0)
    await mesh('start', 'peer4', 'peer5')
    await shows('#sync', /mine\s*up to date/)
    await page.locator('#reassurance').waitFor({ state: 'hidden' })
  })

  test('it fits a phone, and follows the dark scheme', async () => {
    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor)
    const light = await background()
    await page.emulateMedia({ colorScheme: 'dark' })
    expect(await background()).not.toBe(light)
    await page.setViewportSize({ width: 340, height: 700 })
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(340)
    await page.setViewportSize({ width: 1200, height: 900 })
  })

  test('peers stop and start, and an update goes to the w that are there', async () => {
    await press('Stop peer2')
    await shows('#peers li', /peer2\s*away\s*last seen/)
    await shows('h1', 'no peer to spare')
    await press('Try a write')
    await shows('#last-write', 'went to 4 peers. Untouched and still valid: peer2')
    const written = await page.locator('#peers li:has(.delta) > bdi').allTextContents()
    expect(written).toEqual(['peer1', 'peer3', 'peer4', 'peer5'])

    await press('Stop peer4')
    await shows('[aria-label="Can I write?"]', 'No 1 more peer must come back')
    expect(await page.locator('#upload').isDisabled()).toBe(true)
    await press('Stop peer5')
    await shows('h1', 'You cannot read or write')
    await shows('#listing', 'The files cannot be listed')
    await press('Start peer2')
    await shows('h1', 'You can read, but not write')
    await shows('#listing', 'rwmesh-trial.txt')
  })

  test('once its node has gone, it does not go on showing the last answers', async () => {
    await ask(['stop'])
    await shows('#connection', 'Not connected')
    expect(await page.locator('main').getAttribute('inert')).toBe('')
  })
})
