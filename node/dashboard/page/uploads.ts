import { ask } from './client.ts'
import { byId, notify, onPress } from './dom.ts'
import { currentFolder } from './files.ts'
import { noteWrite } from './peers.ts'

const chooser = byId<HTMLInputElement>('chosen')
const progress = byId<HTMLProgressElement>('upload-progress')
const dropZone = byId('files')

let queue = Promise.resolve()
let cancellation = new AbortController()

function enqueue(files: Iterable<File>): void {
  const folder = currentFolder()
  const { signal } = cancellation
  for (const file of files) {
    const name = folder ? `${folder}/${file.name}` : file.name
    queue = queue
      .then(() => (signal.aborted ? undefined : upload(name, file, signal)))
      .catch((error) => notify('bad', `${name}: ${error.message}`))
  }
}

async function upload(name: string, content: File, signal: AbortSignal): Promise<void> {
  const ifVersion = await ask('version', { name })
  if (ifVersion !== 0 && !confirm(`Replace version ${ifVersion} of ${name}?`)) return
  const onProgress = (sentBytes: number) => {
    progress.value = sentBytes / (content.size || 1)
  }
  onProgress(0)
  byId('upload-name').textContent = name
  byId('uploading').hidden = false
  try {
    const result = await ask('upload', { name, ifVersion }, { content, signal, onProgress })
    noteWrite(result)
    notify('good', `Stored ${result.name} as version ${result.version}.`)
  } finally {
    byId('uploading').hidden = true
  }
}

onPress(byId('upload'), () => chooser.click())
onPress(byId('cancel-upload'), () => {
  cancellation.abort(new Error('cancelled'))
  cancellation = new AbortController()
})
chooser.addEventListener('change', () => {
  enqueue(chooser.files ?? [])
  chooser.value = ''
})

// A file may be dropped anywhere: the browser would otherwise leave the page to show it.
addEventListener('dragover', (event) => {
  event.preventDefault()
  dropZone.classList.add('dropping')
})
addEventListener('dragleave', () => dropZone.classList.remove('dropping'))
addEventListener('drop', (event) => {
  event.preventDefault()
  dropZone.classList.remove('dropping')
  for (const item of event.dataTransfer?.items ?? []) {
    const file = item.getAsFile()
    if (item.webkitGetAsEntry()?.isDirectory) notify('bad', 'To store a folder, use "rwmesh put -r".')
    else if (file) enqueue([file])
  }
})
addEventListener('beforeunload', (event) => {
  if (!byId('uploading').hidden) event.preventDefault()
})
