/** Virtual time. It runs one event, lets every promise that can go on do so, and only then runs the next. */
export class Scheduler {
  now = 0
  /** Latest first, so that the next event is cheap to take. Events at one time keep their order. */
  #events = []

  after(ms, run) {
    const events = this.#events
    const event = { at: this.now + ms, run }
    let [low, high] = [0, events.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (events[middle].at > event.at) low = middle + 1
      else high = middle
    }
    events.splice(low, 0, event)
    return () => {
      event.run = undefined
    }
  }

  sleep(ms) {
    return new Promise((resolve) => this.after(ms, resolve))
  }

  /** Runs events until `story` settles. It fails if that takes longer than `limitMs`. */
  run(story, limitMs) {
    return new Promise((resolve, reject) => {
      let isOver = false
      story
        .finally(() => {
          isOver = true
        })
        .then(resolve, reject)
      // A tick that a microtask asks for comes only after all other microtasks.
      const whenQuiet = () => process.nextTick(step)
      const step = () => {
        if (isOver) return
        let event
        do event = this.#events.pop()
        while (event && !event.run)
        if (!event || event.at > limitMs) return reject(new Error('an operation hangs'))
        this.now = event.at
        try {
          event.run()
        } catch (error) {
          return reject(error)
        }
        void Promise.resolve().then(whenQuiet)
      }
      void Promise.resolve().then(whenQuiet)
    })
  }
}
