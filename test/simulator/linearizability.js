const UNUSED = { version: 0, content: undefined, label: '' }

/** The store as one sequential machine: the state after `event`, or undefined if it cannot happen now. */
function stateAfter(state, event) {
  const { kind, name, version, content, ifVersion, ifLatest, attributes } = event
  const object = state[name] ?? UNUSED
  const isThere = object.content !== undefined
  const visibleVersion = isThere ? object.version : 0
  if (kind === 'read') {
    const fits =
      visibleVersion === version &&
      object.version >= (event.leastVersion ?? 0) &&
      (event.latest === undefined || event.latest === object.version) &&
      (event.label === undefined || event.label === (object.label ?? event.label)) &&
      (content === undefined || content === object.content) &&
      (event.size === undefined || event.size === object.content?.length)
    return fits ? state : undefined
  }
  const mayBeAbsent = kind === 'put' || (kind === 'remove' && attributes && ifLatest !== undefined)
  if ((ifVersion ?? visibleVersion) !== visibleVersion || !(isThere || mayBeAbsent)) return undefined
  if ((ifLatest ?? object.version) !== object.version) return undefined

  const next = (old, newContent, label) => ({ version: old.version + 1, content: newContent, label })
  // A restore brings back an earlier label, which this machine does not keep, so any label fits it.
  const label = event.isRestore
    ? undefined
    : (attributes?.label ?? (kind === 'patch' || kind === 'move' ? object.label : ''))
  let changed
  if (kind === 'move') {
    const target = state[event.to] ?? UNUSED
    if (target.content !== undefined || (event.ifTargetLatest ?? target.version) !== target.version)
      return undefined
    const left = next(object, undefined, event.leavingAttributes?.label ?? '')
    changed = { [name]: left, [event.to]: next(target, object.content, label) }
  } else {
    changed = { [name]: next(object, kind === 'patch' ? patched(object.content, event) : content, label) }
  }
  return (version ?? changed[event.to ?? name].version) === changed[event.to ?? name].version
    ? { ...state, ...changed }
    : undefined
}

function patched(before, { content, offset }) {
  if (content === '') return before
  return before.padEnd(offset, '\0').slice(0, offset) + content + before.slice(offset + content.length)
}

/**
 * Whether some order of the events, each at a moment between its `start` and `end`, fits the sequential
 * machine. A write whose `end` is Infinity has an unknown outcome, and may also be left out.
 * A read of an absent object has version 0. Contents are strings.
 */
export function isLinearizable(events) {
  const deadEnds = new Set()
  const numbered = events.map((event, index) => ({ ...event, index }))

  function search(state, left) {
    const firstEnd = Math.min(...left.map(({ end }) => end))
    if (firstEnd === Infinity) return true
    const ready = left.filter(({ start }) => start <= firstEnd)
    // A read that fits changes nothing, so there is never a reason to put it off.
    const reads = ready.filter((event) => event.kind === 'read' && stateAfter(state, event))
    if (reads.length > 0)
      return search(
        state,
        left.filter((event) => !reads.includes(event)),
      )

    const key = `${left.map(({ index }) => index)} ${JSON.stringify(Object.entries(state).sort())}`
    if (deadEnds.has(key)) return false
    deadEnds.add(key)
    return ready.some((event) => {
      const after = event.kind !== 'read' && stateAfter(state, event)
      return (
        after &&
        search(
          after,
          left.filter((other) => other !== event),
        )
      )
    })
  }
  return search({}, numbered)
}
