import { ask } from './client.ts'
import { bar, button, byId, draw, element, notify, onPress, quiet } from './dom.ts'
import { time } from './format.ts'

onPress(byId('invite'), async () => {
  const { invite, expires } = await ask('invite', { role: byId<HTMLSelectElement>('role').value })
  const command = `rwmesh join ${invite} --name NAME`
  const copy = async () => {
    await navigator.clipboard.writeText(command)
    notify('good', 'Copied. Send it over a private channel.')
  }
  draw('invitation', invite, () => [
    element('textarea', { readonly: '', rows: 4, 'aria-label': 'Command for the new laptop' }, command),
    bar(
      quiet(`Run this on the new laptop. It works once, while this node runs, until ${time(expires)}.`),
      button('Copy', 'the command', copy),
    ),
  ])
})
