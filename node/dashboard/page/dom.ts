type Child = Node | string | false | undefined

const MAX_NOTICES = 3
const NOTICE_MS = 6000

/** Strings become text nodes, so nothing that a user names can become markup. */
export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Record<string, string | number> = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag)
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value))
  made.append(...present(children))
  return made
}

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T
}

/** Isolated, so that a name in a right-to-left script does not reorder what stands around it. */
export function userText(text: string): HTMLElement {
  return element('bdi', {}, text)
}

export function quiet(...children: Child[]): HTMLElement {
  return element('p', { class: 'quiet' }, ...children)
}

export function bar(...children: Child[]): HTMLElement {
  return element('div', { class: 'bar' }, ...children)
}

export function stack(...children: Child[]): HTMLElement {
  return element('div', { class: 'stack' }, ...children)
}

/** `share` runs from 0 to 1. Without one there is no bar. */
export function progressBar(label: string, share: number | undefined): Child {
  return share !== undefined && element('progress', { value: share, 'aria-label': label })
}

export function table(headings: string[], rows: Child[][]): HTMLElement {
  const row = (tag: 'th' | 'td', cells: Child[]) =>
    element('tr', {}, ...cells.map((cell) => element(tag, {}, cell)))
  const body = element('tbody', {}, ...rows.map((cells) => row('td', cells)))
  return element('table', {}, element('thead', {}, row('th', headings)), body)
}

const drawn = new Map<string, string>()

/** Redraws a part of the page if `data` has changed. Focus and open lists stay with the same `data-key`. */
export function draw(id: string, data: unknown, children: () => Child[]): void {
  const json = JSON.stringify([data])
  if (drawn.get(id) === json) return
  drawn.set(id, json)
  const part = byId(id)
  const keysOf = (selector: string) =>
    [...part.querySelectorAll<HTMLElement>(selector)].map(({ dataset }) => dataset.key)
  const focused = keysOf(':focus')
  const opened = keysOf('details[open] > summary')
  part.replaceChildren(...present(children()))
  for (const keyed of part.querySelectorAll<HTMLElement>('[data-key]')) {
    if (opened.includes(keyed.dataset.key)) keyed.parentElement?.setAttribute('open', '')
    if (focused.includes(keyed.dataset.key)) keyed.focus({ preventScroll: true })
  }
}

/** `subject` tells buttons with one label apart, for a screen reader and for `draw`. */
export function button(label: string, subject: string, act: () => unknown, key = label): HTMLButtonElement {
  const name = `${label} ${subject}`.trim()
  const attributes = { type: 'button', class: 'plain', 'aria-label': name, 'data-key': `${key} ${subject}` }
  return onPress(element('button', attributes, label), act)
}

/** Shows what goes wrong, and ignores presses until `act` is done. Disabling the button would lose the focus. */
export function onPress<T extends HTMLElement>(target: T, act: () => unknown): T {
  target.addEventListener('click', async () => {
    if (target.ariaDisabled) return
    target.ariaDisabled = 'true'
    await reporting(act)
    target.ariaDisabled = null
  })
  return target
}

export async function reporting(act: () => unknown): Promise<void> {
  try {
    await act()
  } catch (error) {
    notify('bad', (error as Error).message)
  }
}

/** Bad news stays until it is dismissed. */
export function notify(tone: 'good' | 'bad', text: string): void {
  const message = element('p', {}, text)
  // An open dialog covers the rest of the page.
  if (byId<HTMLDialogElement>('history').open) {
    byId('history-notice').className = `toned ${tone}`
    byId('history-notice').textContent = text
    return
  }
  const dismiss = (): void => notice.remove()
  const notice = element('div', { class: `bar ${tone}` }, message, button('Dismiss', '', dismiss))
  const notices = byId('notices')
  notices.append(notice)
  if (notices.children.length > MAX_NOTICES) (notices.querySelector('.good') ?? notices.children[0])?.remove()
  if (tone === 'good') setTimeout(dismiss, NOTICE_MS)
}

function present(children: Child[]): (Node | string)[] {
  return children.filter((child) => child !== false && child !== undefined)
}
