import fc from 'fast-check'

const EDGES = [0, 1, 127, 128, 255, 2 ** 31, 2 ** 32 - 1, 2 ** 44, 2 ** 53]

export const byteMutations = fc.array(
  fc.record({
    how: fc.constantFrom('set', 'flip', 'insert', 'delete', 'repeat', 'cut'),
    at: fc.nat(),
    byte: fc.nat(255),
  }),
  { minLength: 1, maxLength: 4 },
)

export function mutateBytes(original, mutations) {
  let bytes = [...original]
  for (const { how, at: anywhere, byte } of mutations) {
    const at = anywhere % (bytes.length + 1)
    if (how === 'set') bytes[at] = byte
    else if (how === 'flip') bytes[at] ^= 1 << (byte % 8)
    else if (how === 'insert') bytes.splice(at, 0, byte)
    else if (how === 'delete') bytes.splice(at, 1 + (byte % 8))
    else if (how === 'repeat') bytes.splice(at, 0, ...bytes.slice(at, at + byte))
    else bytes = bytes.slice(0, at)
  }
  return Buffer.from(bytes)
}

/** Changed bytes mostly fail to decode. Changed fields get further. */
export const fieldMutations = fc.array(fc.record({ at: fc.nat(), choice: fc.nat() }), {
  minLength: 1,
  maxLength: 3,
})

export function mutateFields(original, mutations) {
  const message = structuredClone(original)
  for (const { at, choice } of mutations) {
    const fields = fieldsOf(message)
    if (fields.length === 0) break
    const [owner, key] = fields[at % fields.length]
    const others = othersFor(owner[key], fields)
    owner[key] = others[choice % others.length]
  }
  return message
}

function fieldsOf(value) {
  if (!(value instanceof Object) || value instanceof Uint8Array) return []
  return Object.keys(value).flatMap((key) =>
    value[key] === undefined ? [] : [[value, key], ...fieldsOf(value[key])],
  )
}

function othersFor(value, fields) {
  if (typeof value === 'number') return [...EDGES, value + 1, Math.max(0, value - 1)]
  if (typeof value === 'boolean') return [!value]
  if (value instanceof Uint8Array) return [new Uint8Array(0), value.subarray(1), new Uint8Array(9000)]
  if (Array.isArray(value)) return [[], [...value, ...structuredClone(value)], value.toReversed()]
  if (typeof value !== 'string') return [undefined, {}]
  if (/^[A-Z]+$/.test(value))
    return ['DELETED', 'LIVE', 'FROZEN', 'MOVED', 'CREATE', 'UPDATE', 'REFRESH', 'REPLACE']
  return [
    '',
    '../x',
    'f'.repeat(32),
    'é'.repeat(3000),
    ...fields.map(([owner, key]) => owner[key]).filter((text) => /^[0-9a-f]{32}$/.test(text)),
  ]
}
