// Searches that settle whether a small code exists. They use nothing from the codec.
import { allWords, choose, upTo } from './support.ts'

/** Rows are bit masks. */
function areIndependent(rows) {
  const basis = []
  for (const row of rows) {
    const reduced = basis.reduce((rest, vector) => Math.min(rest, rest ^ vector), row)
    if (reduced === 0) return false
    basis.push(reduced)
  }
  return true
}

/** Whether a Boolean generator meets Theorem 2. A row is a bit mask with the slack in the low bits. */
export function booleanMatrixExists({ k, r, n }) {
  const slack = r - k
  const slackMask = 2 ** slack - 1
  const staysInvertible = (rows, row, width) =>
    choose(rows, Math.min(rows.length, width - 1)).every((others) => areIndependent([...others, row]))
  const fits = (rows, row) =>
    staysInvertible(rows, row, r) &&
    (slack === 0 ||
      staysInvertible(
        rows.map((other) => other & slackMask),
        row & slackMask,
        slack,
      ))

  // Column operations that keep both matrices row-wise invertible give the first r rows this form.
  const candidates = (index) => {
    if (index < slack) return [2 ** index]
    return index < r ? upTo(2 ** slack).map((low) => 2 ** index + low) : upTo(2 ** r)
  }
  const extend = (rows) =>
    rows.length === n || candidates(rows.length).some((row) => fits(rows, row) && extend([...rows, row]))
  return extend([])
}

/**
 * Whether any code, linear or not, can meet the rules of Section 2 over b letters. A code gives some words
 * a message each. Words that agree on a read set must have one message, and from each word every write set
 * must reach every message.
 */
export function anyCodeExists({ k, r, w, n }, b) {
  const words = allWords(b, n)
  const messageCount = b ** k
  const agreements = (first, second) => upTo(n).filter((i) => first[i] === second[i]).length
  const confusable = words.map((word) =>
    upTo(words.length).filter((other) => agreements(word, words[other]) >= r),
  )
  const untouchedSets = choose(upTo(n), n - w)
  const reachable = words.map((word) =>
    untouchedSets.map((untouched) =>
      upTo(words.length).filter((other) => untouched.every((i) => word[i] === words[other][i])),
    ),
  )
  const messageOf = words.map(() => undefined)
  const allows = (word, message) =>
    confusable[word].every((other) => (messageOf[other] ?? message) === message)

  function tryEach(candidates, message, next) {
    return candidates.some((word) => {
      messageOf[word] = message
      const found = next(word)
      messageOf[word] = undefined
      return found
    })
  }

  /** Takes the write that has no result yet and the fewest possible ones, and tries each. */
  function completeWrites() {
    let hardest
    for (const [word, own] of messageOf.entries()) {
      for (const targets of own === undefined ? [] : reachable[word]) {
        for (const message of upTo(messageCount)) {
          if (targets.some((target) => messageOf[target] === message)) continue
          const candidates = targets.filter((target) => allows(target, message))
          if (candidates.length === 0) return false
          if (!hardest || candidates.length < hardest.candidates.length) hardest = { candidates, message }
        }
      }
    }
    return !hardest || tryEach(hardest.candidates, hardest.message, completeWrites)
  }

  /** Letters and messages can be renamed, so start at word 0 and let one write set meet the messages in order. */
  function nameMessages(message, previous) {
    if (message === messageCount) return completeWrites()
    const candidates = reachable[0][0].filter((word) => word > previous && allows(word, message))
    if (candidates.length < messageCount - message) return false
    return tryEach(candidates, message, (word) => nameMessages(message + 1, word))
  }

  return tryEach([0], 0, () => nameMessages(1, 0))
}
