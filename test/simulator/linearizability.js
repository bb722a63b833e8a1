const UNUSED = { version: 0, content: undefined }

/** The store as one sequential machine: the state after `event`, or undefined if it cannot happen now. */
function stateAfter(state, event) {
  const { kind, name, version, content, ifVersion } = event
  const object = state[name] ?? UNUSED
  const isThere = object.content !== undefined
  const visibleVersion = isThere ? object.version : 0
  if (kind === 'read') {
    const fits =
      visibleVersion === version &&
      object.version >= (event.leastVersion ?? 0) &&
      (content === undefined || content === object.content) &&
      (event.size === undefined || event.size === object.content?.length)
    return fits ? state : undefined
  }
  if ((ifVersion ?? visibleVersion) !== visibleVersion || (kind !== 'put' && !isThere)) return undefined

  const next = (old, newContent) => ({ version: old.version + 1, content: newContent })
  let changed
  if (kind === 'move') {
    const target = state[event.to] ?? UNUSED
    if (target.content !== undefined) return undefined
    changed = { [name]: next(object, undefined), [event.to]: next(target, object.content) }
  } else {
    changed = { [name]: next(object, kind === 'patch' ? patched(object.content, event) : content) }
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
