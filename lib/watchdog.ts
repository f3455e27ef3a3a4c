import type { Call } from './call'

/**
 * Knows every unfinished call. Most settle within the microtasks that follow
 * their start, so only those that outlive them get a timer and a place in the set.
 */
export class Watchdog {
  #fresh: Call[] = []
  readonly #slow = new Set<Call>()

  watch (call: Call): void {
    if (this.#fresh.push(call) === 1) queueMicrotask(this.#afterMicrotasks)
  }

  forget (call: Call): void {
    if (this.#slow.size > 0) this.#slow.delete(call)
  }

  unfinished (): Call[] {
    this.#sweep()
    return [...this.#slow]
  }

  // A tick that a microtask schedules runs once the microtask queue is empty.
  readonly #afterMicrotasks = (): void => process.nextTick(this.#sweep)

  readonly #sweep = (): void => {
    const fresh = this.#fresh
    this.#fresh = []
    for (const call of fresh) {
      if (call.finished) continue
      this.#slow.add(call)
      call.startTimer()
    }
  }
}
