/** A seeded source of chance: the sfc32 generator. */
export class Chance {
  #state

  constructor(seed) {
    this.#state = Int32Array.of(0x9e3779b9, 0x243f6a88, seed, 1)
    for (let round = 0; round < 16; round++) this.#next()
  }

  below(bound) {
    return Math.floor((this.#next() / 2 ** 32) * bound)
  }

  oneIn(count) {
    return count > 0 && this.below(count) === 0
  }

  pick(items) {
    return items[this.below(items.length)]
  }

  shuffled(items) {
    const left = [...items]
    return items.map(() => left.splice(this.below(left.length), 1)[0])
  }

  fill = (target) => {
    for (let at = 0, word = 0; at < target.length; at++, word >>>= 8) {
      if (at % 4 === 0) word = this.#next()
      target[at] = word
    }
    return target
  }

  bytes(length) {
    return this.fill(Buffer.allocUnsafe(length))
  }

  #next() {
    const state = this.#state
    const result = (state[0] + state[1] + state[3]++) | 0
    state[0] = state[1] ^ (state[1] >>> 9)
    state[1] = state[2] + (state[2] << 3)
    state[2] = ((state[2] << 21) | (state[2] >>> 11)) + result
    return result >>> 0
  }
}
